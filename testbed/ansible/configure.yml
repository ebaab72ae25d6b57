# Such a host no longer reads the file, so an edit would seem to work and do nothing.
- name: Compare the file, on a host that follows signed versions
  ansible.builtin.copy:
    src: "{{ cpnd_network }}"
    dest: /etc/cpnd/network.toml
  check_mode: true
  register: cpnd_edit
  when: cpnd_membership.stat.exists

- name: Refuse an edit for such a host
  ansible.builtin.fail:
    msg: This network has been adopted. Change it with `cpnctl publish`, on the administrator's host.
  when: cpnd_edit is changed

- name: Copy the network file
  ansible.builtin.copy:
    src: "{{ cpnd_network }}"
    dest: /etc/cpnd/network.toml
    mode: "0644"
    validate: /usr/local/bin/cpnd --check --config %s
  register: cpnd_file

- name: Start cpnd, now and at boot
  ansible.builtin.systemd_service:
    name: cpnd
    enabled: true
    state: started
  register: cpnd_service

- name: Apply the new file to a daemon that was running
  when: not cpnd_file_applied and cpnd_service.status.ActiveState == "active"
  block:
    - name: Reload
      ansible.builtin.systemd_service:
        name: cpnd
        state: reloaded
  rescue:
    # The file has passed its check, so it changes something that cannot change in flight.
    - name: Restart instead
      ansible.builtin.systemd_service:
        name: cpnd
        state: restarted

- name: Note the version and the file that now run
  ansible.builtin.copy:
    content: "{{ cpnd_file.checksum }}"
    dest: "{{ cpnd_stamp }}"
    mode: "0644"
