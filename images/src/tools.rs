//! The programs and headers that builds need, as `tools.txt` lists them.

use std::os::unix::fs::PermissionsExt;
use std::path::{self, PathBuf};
use std::{env, fmt};

use crate::{Error, child};

const LIST: &str = include_str!("../tools.txt");

/// What tools are needed for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Purpose {
    /// Building the module against a cached kernel.
    Module,
    /// Building the kernel, and then the module.
    Kernel,
    /// Fetching the kernel's source.
    Download,
}

impl Purpose {
    fn covers(self, listed: &str) -> bool {
        match self {
            Self::Module => listed == "module",
            Self::Kernel => listed == "module" || listed == "kernel",
            Self::Download => listed == "download",
        }
    }
}

#[derive(Debug)]
struct Tool {
    name: &'static str,
    package: &'static str,
}

/// Tools that this machine lacks. It displays as their names and the command
/// that installs them.
#[derive(Debug)]
pub struct Missing(Vec<Tool>);

impl Missing {
    /// What is missing for any of `purposes`, if anything is.
    pub fn find(purposes: &[Purpose]) -> Option<Self> {
        Self::among(LIST, purposes)
    }

    fn among(list: &'static str, purposes: &[Purpose]) -> Option<Self> {
        let missing = |line: &'static str| {
            let mut words = line.split_whitespace();
            let (listed, name, package) = (words.next()?, words.next()?, words.next()?);
            let needed = purposes.iter().any(|purpose| purpose.covers(listed));
            (needed && !is_present(name)).then_some(Tool { name, package })
        };
        let tools: Vec<_> = list.lines().filter_map(missing).collect();
        (!tools.is_empty()).then_some(Self(tools))
    }
}

impl fmt::Display for Missing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names: Vec<_> = self.0.iter().map(|tool| tool.name).collect();
        let mut packages: Vec<_> = self.0.iter().map(|tool| tool.package).collect();
        packages.dedup();
        write!(
            f,
            "building the guest needs {}; on Debian and Ubuntu: sudo apt-get install {}",
            names.join(", "),
            packages.join(" "),
        )
    }
}

/// Fails with everything that is missing, so that one install fixes it.
pub(crate) fn require(purposes: &[Purpose]) -> Result<(), Error> {
    Missing::find(purposes).map_or(Ok(()), |missing| Err(Error::Tools(missing)))
}

fn is_present(tool: &str) -> bool {
    let Some(header) = tool.strip_prefix('<') else {
        return which(tool).is_some();
    };
    child::compiling("gcc")
        .args(["-E", "-include", header.trim_end_matches('>')])
        .args(["-xc", "/dev/null"])
        .output()
        .is_ok_and(|output| output.status.success())
}

/// Where `program` is on `PATH`.
pub(crate) fn which(program: &str) -> Option<PathBuf> {
    let executable = |path: &PathBuf| {
        path.metadata()
            .is_ok_and(|file| file.is_file() && file.permissions().mode() & 0o111 != 0)
    };
    let found = env::split_paths(&env::var_os("PATH")?)
        .map(|folder| folder.join(program))
        .find(executable)?;
    path::absolute(found).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_message_names_every_missing_package() {
        let list = "# purpose tool package
            module sh            dash
            module absent-one    absent-tools
            module absent-two    absent-tools
            kernel <stdio.h>     libc6-dev
            kernel <absent.h>    absent-dev
            lint   absent-linter absent-lint";
        assert_eq!(
            Missing::among(list, &[Purpose::Kernel])
                .unwrap()
                .to_string(),
            "building the guest needs absent-one, absent-two, <absent.h>; \
             on Debian and Ubuntu: sudo apt-get install absent-tools absent-dev"
        );
        assert!(Missing::among(list, &[Purpose::Download]).is_none());
    }
}
