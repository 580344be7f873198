# shellcheck shell=bash
# For the scripts that make Debian systems for the tests.

# cached NAME RECIPE COMMAND prints a folder that COMMAND FOLDER has filled, now or in an earlier run with the same
# RECIPE. The folder gets its name only once it is whole, and a second run waits for the first.
cached() {
	local cache=${APDUGATE_TEST_CACHE:-/var/cache/apdugate-test} folder
	folder=$cache/$1-$(cksum <<<"$2" | cut -d' ' -f1)
	if [ ! -d "$folder" ]; then
		mkdir -p "$cache"
		(
			set -e
			flock 9
			[ ! -d "$folder" ] || exit 0
			echo "making $folder"
			rm -rf --one-file-system "$folder.new"
			mkdir "$folder.new"
			"$3" "$folder.new" 9>&-
			mv "$folder.new" "$folder"
		) 9>"$folder.lock" >&2
		[ -d "$folder" ] || return 1
	fi
	echo "$folder"
}

# debian_mirror prints where this machine's apt gets Debian from, or nothing if it is another system.
debian_mirror() {
	# shellcheck disable=SC2016 # these are apt's variables
	echo "${DEBIAN_MIRROR:-$(apt-get indextargets --format '$(REPO_URI)' 'Origin: Debian' 'Label: Debian' | sed -n 1p)}"
}
