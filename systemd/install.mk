# Real hosts: this one, and all those of a network file. See docs/operators/deployment.md.
# make exports what its command line sets, so PREFIX, DESTDIR and EXTRAS reach the script.

DEPLOY_VENV := build/deploy-venv
SYSTEM_PYTHON ?= /usr/bin/python3

.PHONY: install uninstall deploy deploy-tools test-deploy

install uninstall:
	@sh systemd/install.sh $@

deploy: deploy-tools
	@test -f "$$NETWORK" || { echo "error: name the file: make deploy NETWORK=network.toml" >&2; exit 2; }
	@ANSIBLE_CONFIG=testbed/ansible/ansible.cfg PYTHONWARNINGS="ignore:DSA is deprecated" \
		$(DEPLOY_VENV)/bin/ansible-playbook --inventory "$$NETWORK" testbed/ansible/site.yml $(FLAGS)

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
	@$(call install_missing,debootstrap dpkg-dev iproute2 openssh-client python3-venv systemd-container)
	$(PYTHON) -m pytest --import-mode=prepend --capture=no --verbose testbed/ansible/tests

install_missing = sh systemd/install.sh packages $(1)
