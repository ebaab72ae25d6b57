# Installs, configures, starts and upgrades cpnd on every host of a network file, which is also the
# inventory. Run it with `make deploy NETWORK=network.toml`. See docs/operators/deployment.md.

- name: Install cpnd and learn each host's public key
  hosts: cpnd
  become: "{{ not cpnd_login_is_root }}"
  gather_facts: false
  tasks:
    - name: Log in
      ansible.builtin.import_tasks: login.yml

    - name: Pack the source
      cpnd_pack_source:
        checkout: "{{ playbook_dir }}/../.."
      run_once: true
      become: false
      register: cpnd_source

    - name: Read which version the host runs
      ansible.builtin.stat:
        path: "{{ cpnd_stamp }}"
      register: cpnd_stamp_file

    - name: Install or upgrade
      when: cpnd_outdated
      block:
        - name: Remove the former source
          ansible.builtin.file:
            path: "{{ cpnd_source_folder }}"
            state: absent

        - name: Make a folder for the source
          ansible.builtin.file:
            path: "{{ cpnd_source_folder }}"
            state: directory
            mode: "0755"

        - name: Copy the source
          ansible.builtin.unarchive:
            src: "{{ cpnd_source.archive }}"
            dest: "{{ cpnd_source_folder }}"
          when: not ansible_check_mode

        - name: Install the programs and units, and make a private key if there is none
          ansible.builtin.command:
            argv: ["{{ cpnd_source_folder }}/systemd/install.sh", install]
          environment: "{{ cpnd_install_environment | default({}) }}"
          changed_when: true

    - name: Read the public key
      ansible.builtin.shell: /usr/local/bin/cpnctl pubkey < /etc/cpnd/private.key
      register: cpnd_public_key
      changed_when: false
      check_mode: false
      when: not (ansible_check_mode and cpnd_outdated)

    - name: Write new public keys into the network file
      cpnd_record_keys:
        network: "{{ cpnd_network }}"
        keys: >-
          {{ dict(groups.cpnd | zip(groups.cpnd
             | map('extract', hostvars, ['cpnd_public_key', 'stdout']) | map('default', ''))) }}
      run_once: true
      become: false
      when: not (ansible_check_mode and cpnd_outdated)

# One host at a time, so that traffic can go round it, and a failure stops the rest.
- name: Restart the hosts that run an older version
  hosts: cpnd
  become: "{{ not cpnd_login_is_root }}"
  gather_facts: false
  serial: "{{ cpnd_serial | default(1) }}"
  max_fail_percentage: 0
  tasks:
    - name: Upgrade
      ansible.builtin.import_tasks: upgrade.yml
      when: cpnd_outdated and not ansible_check_mode

- name: Configure and start cpnd
  hosts: cpnd
  become: "{{ not cpnd_login_is_root }}"
  gather_facts: false
  tasks:
    - name: See whether the host follows signed versions
      ansible.builtin.stat:
        path: /var/lib/cpnd/membership
        get_checksum: false
      register: cpnd_membership

    - name: Configure
      ansible.builtin.import_tasks: configure.yml
      when: not (ansible_check_mode and cpnd_outdated)
