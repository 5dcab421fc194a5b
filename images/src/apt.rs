//! What those who fetch Debian's packages share.

use std::process::Command;

use crate::child;

/// Debian's keys, where `debian-archive-keyring` puts them.
pub(crate) const KEYRING: &str = "/usr/share/keyrings/debian-archive-keyring.gpg";

/// mmdebstrap's apt does not read this machine's settings. Variables, unlike options, leave no trace
/// in what it makes.
const PROXIES: [(&str, &str); 2] = [
    ("Acquire::http::Proxy", "http_proxy"),
    ("Acquire::https::Proxy", "https_proxy"),
];

/// mmdebstrap for amd64, with the proxies of this machine's apt.
pub(crate) fn mmdebstrap() -> Command {
    let mut command = child::downloading("mmdebstrap");
    command.arg("--architectures=amd64");
    for (name, variable) in PROXIES {
        command.envs(setting(name).map(|proxy| (variable, proxy)));
    }
    command
}

fn setting(name: &str) -> Option<String> {
    let mut dump = child::downloading("apt-config");
    let dump = dump.args(["dump", "--format", "%f %v%n", name]).output();
    let text = String::from_utf8(dump.ok()?.stdout).ok()?;
    let value = (text.lines()).find_map(|line| line.strip_prefix(name)?.strip_prefix(' '))?;
    value.contains("://").then(|| value.to_owned())
}
