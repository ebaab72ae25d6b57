# Changes a deployed network over to signed versions. Run it, after `make deploy`, with
# `make adopt NETWORK=network.toml ADMIN=NAME`. See docs/operators/membership.md.

- name: Adopt the network
  hosts: cpnd
  become: "{{ not cpnd_login_is_root }}"
  gather_facts: false
  vars:
    cpnd_admin: "{{ lookup('env', 'ADMIN') }}"
  tasks:
    - name: Check the administrator's name
      ansible.builtin.assert:
        that: cpnd_admin in groups.cpnd
        fail_msg: "Name the administrator's host with ADMIN=, as one of {{ groups.cpnd }}"
        quiet: true
      run_once: true
      become: false

    - name: Log in
      ansible.builtin.import_tasks: login.yml

    - name: Make the administrator's key, and sign the file
      ansible.builtin.command: /usr/local/bin/cpnctl --json adopt
      when: inventory_hostname == cpnd_admin
      register: cpnd_adopted
      changed_when: true
      any_errors_fatal: true

    # One host at a time, as each restarts.
    - name: Follow the administrator
      ansible.builtin.command:
        argv:
          - /usr/local/bin/cpnctl
          - adopt
          - "{{ (hostvars[cpnd_admin].cpnd_adopted.stdout | from_json).network_key }}"
      when: inventory_hostname != cpnd_admin
      changed_when: true
      throttle: 1
