# The Debian package, and real hosts: this one, and all those of a network file.
# See docs/operators/deployment.md.
# make exports what its command line sets, so PREFIX, DESTDIR and EXTRAS reach the script.

DEPLOY_VENV := build/deploy-venv
SYSTEM_PYTHON ?= /usr/bin/python3

.PHONY: deb install uninstall deploy adopt deploy-tools test-deploy

deb:
	@$(call install_missing,$(BUILD_PACKAGES) dpkg-dev)
	@sh deb/build.sh

install uninstall:
	@sh systemd/install.sh $@

deploy: PLAYBOOK := site.yml
adopt: PLAYBOOK := adopt.yml
deploy adopt: deploy-tools
	@test -f "$$NETWORK" || { echo "error: name the file: make $@ NETWORK=network.toml" >&2; exit 2; }
	@ANSIBLE_CONFIG=testbed/ansible/ansible.cfg PYTHONWARNINGS="ignore:DSA is deprecated" \
		$(DEPLOY_VENV)/bin/ansible-playbook --inventory "$$NETWORK" testbed/ansible/$(PLAYBOOK) $(FLAGS)

deploy-tools: $(DEPLOY_VENV)/ready

# The playbook reads the network file with cpnd's own code.
$(DEPLOY_VENV)/ready: pyproject.toml testbed/ansible/requirements.txt
	@$(SYSTEM_PYTHON) -c 'import ensurepip' 2>/dev/null || $(call install_missing,python3-venv)
	@echo "Installing Ansible and cpnd's libraries from PyPI, in $(DEPLOY_VENV)"
	@$(SYSTEM_PYTHON) -m venv $(DEPLOY_VENV)
	@$(DEPLOY_VENV)/bin/pip install --quiet --disable-pip-version-check \
		--requirement testbed/ansible/requirements.txt --editable .
	@touch $@

test-deploy: $(VENV)
	@$(call install_missing,debootstrap dpkg-dev iproute2 nftables openssh-client python3-venv systemd-container)
	$(PYTHON) -m pytest --import-mode=prepend --capture=no --verbose testbed/ansible/tests

install_missing = sh systemd/install.sh packages $(1)
