# shellcheck shell=bash
# Keeps the user's variables and umask from changing what a script's programs
# do, as src/environment.rs does for the binary's. A script that sources this
# also starts bash with -p, under which it ignores BASH_ENV, CDPATH and SHELLOPTS.
#
# usage: source environment.sh PATTERN
#   PATTERN is a regular expression for more names to keep.

unset POSIXLY_CORRECT
umask 022
export LC_ALL=C TZ=UTC0

keep_only() {
	local kept="$1|LC_ALL|TZ|HOME|LD_LIBRARY_PATH|PATH|CCACHE_.*|XDG_(CACHE|CONFIG)_HOME" variable
	kept+="|[a-z]+_proxy|[A-Z]+_PROXY|APT_CONFIG|CURL_(CA_BUNDLE|HOME)|(NIX_)?SSL_CERT_.*"
	if [[ $(realpath --quiet "$(command -v gcc)") =~ ^/(nix|gnu)/store/ ]]; then
		kept+="|(NIX|GUIX)_.*|CPATH|C_INCLUDE_PATH|LIBRARY_PATH|PKG_CONFIG_PATH.*|BISON_PKGDATADIR"
	fi
	while IFS= read -r -d '' variable; do
		if [[ ! $variable =~ ^($kept)= && $variable =~ ^([A-Za-z_][A-Za-z_0-9]*)= ]]; then
			export -n "${BASH_REMATCH[1]}"
		fi
	done < <(env --null)
}

keep_only "$1"
