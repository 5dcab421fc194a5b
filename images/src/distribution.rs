//! The command that installs tools of `tools.txt` on the user's distribution.
//!
//! `build.rs` includes this file.

use std::fs;

pub(crate) const TOOLS: &str = include_str!("../tools.txt");

/// A family of distributions and its command, in the order of the list's columns.
const FAMILIES: [(&str, &str); 4] = [
    ("debian", "apt-get install"),
    ("fedora", "dnf install"),
    ("arch", "pacman -S"),
    ("suse", "zypper install"),
];

/// How to install `tools` on this machine.
pub(crate) fn advice(tools: &[&str]) -> String {
    advice_for(&os_release(), TOOLS, tools)
}

pub(crate) fn os_release() -> String {
    fs::read_to_string("/etc/os-release").unwrap_or_default()
}

/// Where `list` lacks the system's own names, Debian's are a guide.
pub(crate) fn advice_for(os_release: &str, list: &str, tools: &[&str]) -> String {
    let command = |column: usize| {
        let mut packages = Vec::new();
        for &tool in tools {
            let mut rows = list.lines().map(|line| line.split_whitespace().skip(1));
            let package =
                rows.find_map(|mut row| (row.next()? == tool).then(|| row.nth(column))?)?;
            if !packages.contains(&package) {
                packages.push(package);
            }
        }
        Some(format!(
            "sudo {} {}",
            FAMILIES[column].1,
            packages.join(" ")
        ))
    };
    match family(os_release).and_then(command) {
        Some(command) => format!("run: {command}"),
        None => format!(
            "on Debian and Ubuntu: {}",
            command(0).expect("they are listed")
        ),
    }
}

/// A package manager on `PATH` would not tell, since each can be installed on the others' systems.
fn family(os_release: &str) -> Option<usize> {
    let ids = (os_release.lines())
        .filter_map(|line| line.strip_prefix("ID=").or(line.strip_prefix("ID_LIKE=")));
    let mut ids = ids.flat_map(|ids| ids.split([' ', '"', '\'']));
    ids.find_map(|id| FAMILIES.iter().position(|&(family, _)| family == id))
}
