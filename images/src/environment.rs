//! The variables that the programs we start get. Any other of the user's could change or break a
//! build behind the back of the cache's hash.
//!
//! `build.rs` includes this file, and `environment.sh` does the same job for the scripts.

use std::env;
use std::ffi::OsStr;
use std::path::Path;
use std::process::Command;

/// Names of variables. A `*` at the end of one stands for any ending.
pub(crate) type Names = &'static [&'static str];

/// What finds a program and its libraries.
const ALWAYS: Names = &["HOME", "LD_LIBRARY_PATH", "PATH"];

/// Proxies and certificates.
pub(crate) const NETWORK: Names = &[
    "ALL_PROXY",
    "APT_CONFIG",
    "CURL_CA_BUNDLE",
    "CURL_HOME",
    "HTTPS_PROXY",
    "HTTP_PROXY",
    "NIX_SSL_CERT_FILE",
    "NO_PROXY",
    "SSL_CERT_*",
    "all_proxy",
    "ftp_proxy",
    "http_proxy",
    "https_proxy",
    "no_proxy",
];

const CCACHE: Names = &["CCACHE_*", "XDG_CACHE_HOME", "XDG_CONFIG_HOME"];

/// Where Nix and Guix keep programs.
const STORES: [&str; 2] = ["/nix/store", "/gnu/store"];
/// How a compiler from there finds any header or library.
const STORE_COMPILER: Names = &[
    "BISON_PKGDATADIR",
    "CPATH",
    "C_INCLUDE_PATH",
    "GUIX_*",
    "LIBRARY_PATH",
    "NIX_*",
    "PKG_CONFIG_PATH*",
];

/// A command that has, of the user's variables, only those that all get and the `kept` ones.
pub(crate) fn command(program: impl AsRef<OsStr>, kept: &[Names]) -> Command {
    let is_kept = |name: &str| {
        let mut patterns = kept.iter().copied().flatten().chain(ALWAYS);
        patterns.any(|pattern| match pattern.strip_suffix('*') {
            Some(start) => name.starts_with(start),
            None => name == *pattern,
        })
    };
    let variables = env::vars_os().filter(|(name, _)| name.to_str().is_some_and(is_kept));
    let mut command = Command::new(program);
    command.env_clear().envs(variables);
    // Without `TZ`, the machine's own zone would apply.
    command.env("LC_ALL", "C").env("TZ", "UTC0");
    command
}

/// What this machine's C compiler needs.
pub(crate) fn compiler() -> [Names; 2] {
    let path = env::var_os("PATH").unwrap_or_default();
    let gcc = env::split_paths(&path).find_map(|folder| folder.join("gcc").canonicalize().ok());
    compiler_at(&gcc.unwrap_or_default())
}

pub(crate) fn compiler_at(gcc: &Path) -> [Names; 2] {
    match STORES.iter().any(|store| gcc.starts_with(store)) {
        true => [CCACHE, STORE_COMPILER],
        false => [CCACHE, &[]],
    }
}
