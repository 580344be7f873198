# For nfpm, which build/release runs in a folder of the files that it has made.
name: apdugate
arch: ${ARCH}
version: ${VERSION}
version_schema: none
section: utils
priority: optional
maintainer: The apdugate project <apdugate@example.invalid>
description: |-
  gateway that runs signed scenarios on smart cards
  It takes signed batches of card commands over MQTT, verifies them, and runs
  them on a USB reader or a PN532.
depends: [libc6, systemd (>= 252), init-system-helpers (>= 1.56)]
recommends: [pcscd, libpcsclite1, ca-certificates]
umask: 0o022
scripts: { postinstall: package/postinst, preremove: package/prerm, postremove: package/postrm }
contents:
  - { src: apdugate, dst: /usr/bin/apdugate }
  - { src: package/config.toml, dst: /etc/apdugate/config.toml, type: config|noreplace }
  - { src: systemd/apdugate*, dst: /usr/lib/systemd/system/ }
  - { src: systemd/sysusers.conf, dst: /usr/lib/sysusers.d/apdugate.conf }
  - { src: systemd/tmpfiles.conf, dst: /usr/lib/tmpfiles.d/apdugate.conf }
  - { src: systemd/polkit.rules, dst: /usr/share/polkit-1/rules.d/50-apdugate.rules }
  - { src: systemd/udev.rules, dst: /usr/lib/udev/rules.d/60-apdugate.rules }
  - { src: systemd/modprobe.conf, dst: /usr/lib/modprobe.d/apdugate.conf }
  - { src: apdugate.1.gz, dst: /usr/share/man/man1/ }
  - { src: apdugate.bash, dst: /usr/share/bash-completion/completions/apdugate }
  - { src: apdugate.zsh, dst: /usr/share/zsh/vendor-completions/_apdugate }
  - { src: docs/*.md, dst: /usr/share/doc/apdugate/ }
  - { src: copyright, dst: /usr/share/doc/apdugate/ }
