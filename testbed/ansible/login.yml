- name: Check that the host answers
  ansible.builtin.command: id -u
  become: false
  register: cpnd_login
  changed_when: false
  check_mode: false
