# Derived values. The settings that you may give are listed in docs/operators/deployment.md.
cpnd_source_folder: /usr/local/src/cpnd
# Named for the version, and holding the network file's checksum. It is written only once both
# are running, so that an interrupted run is taken up again.
cpnd_stamp: "{{ cpnd_source_folder }}/deployed-{{ cpnd_source.digest }}"
cpnd_outdated: "{{ not cpnd_stamp_file.stat.exists }}"
cpnd_file_applied: >-
  {{ cpnd_file is not changed
     and cpnd_stamp_file.stat.checksum | default('') == cpnd_file.checksum | hash('sha1') }}
# A bare Debian server has no sudo, and root needs none.
cpnd_login_is_root: "{{ cpnd_login.stdout == '0' }}"
