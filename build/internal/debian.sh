# shellcheck shell=bash
# For the scripts that set a Debian machine up for the tests.

need() { command -v "$1" >/dev/null || { echo "$0: $1 is missing; $2" >&2 && exit 2; }; }
need go "install Go 1.26 or later, and put it into PATH"
need dpkg-query 'this script is for Debian, and "go test ./..." runs anywhere'
[ "$(id -u)" = 0 ] || need sudo "run this as root"

# as_root goes before a command that needs root.
as_root=()
[ "$(id -u)" = 0 ] || as_root=(
	sudo "--preserve-env=APDUGATE_TEST_CACHE,CI,DEBIAN_MIRROR,DEBIAN_SUITE,MACHINE_KEEP,MACHINE_PACKAGE"
	"--preserve-env=http_proxy,https_proxy,no_proxy,HTTP_PROXY,HTTPS_PROXY,NO_PROXY"
	env "PATH=$PATH" "GOPROXY=$(go env GOPROXY)" "GOSUMDB=$(go env GOSUMDB)"
)

# install_missing PACKAGE... leaves apt alone if all are there.
install_missing() {
	local package missing=() apt
	for package; do
		[ "$(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null)" = installed ] || missing+=("$package")
	done
	[ ${#missing[@]} -gt 0 ] || return 0
	echo "installing ${missing[*]}"
	apt=("${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=300)
	"${apt[@]}" update
	"${apt[@]}" install -y --no-install-recommends "${missing[@]}"
}
