//! A host folder for the nodes, as the user names it.

use std::ffi::OsStr;
use std::fmt::Display;
use std::os::unix::ffi::OsStrExt;
use std::path::{self, Component, Path, PathBuf};

use cxlpod_store::Store;

use crate::base::error::{Error, Result};

/// Every node has its own of these, and no [view](Store::view) shows the host's.
const KERNELS: [&str; 3] = ["/dev", "/proc", "/sys"];

/// A host folder that every node has.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Share {
    /// The folder.
    pub host: PathBuf,
    /// Its absolute path in a node, or else the one that it has on the host.
    pub guest: Option<PathBuf>,
    /// The host refuses every change.
    pub read_only: bool,
}

impl Share {
    /// A writable one, at its own path.
    pub fn new(host: impl Into<PathBuf>) -> Self {
        Self {
            host: host.into(),
            guest: None,
            read_only: false,
        }
    }

    /// Reads `HOST[:GUEST][:ro]`. `GUEST` starts at the last `:/`, so other colons are part of a name.
    pub fn parse(text: &OsStr) -> Self {
        let text = text.as_bytes();
        let (paths, read_only) = match text.split_last_chunk::<3>() {
            Some((paths, end)) if end.eq_ignore_ascii_case(b":ro") => (paths, true),
            Some((paths, end)) if end.eq_ignore_ascii_case(b":rw") => (paths, false),
            _ => (text, false),
        };
        let path = |bytes| PathBuf::from(OsStr::from_bytes(bytes));
        let colon = paths.windows(2).rposition(|pair| pair == b":/");
        Self {
            host: path(&paths[..colon.unwrap_or(paths.len())]),
            guest: colon.map(|colon| path(&paths[colon + 1..])),
            read_only,
        }
    }

    /// Its real path on the host, and its path in a node.
    pub(crate) fn locate(&self) -> Result<(PathBuf, PathBuf)> {
        if !self.host.exists() && self.host.as_os_str().as_bytes().contains(&b':') {
            return Err(self.refusal("give HOST[:GUEST][:ro], where GUEST starts with /"));
        }
        Store::open(&self.host).map_err(|cause| self.refusal(cause))?;
        let host = (self.host.canonicalize()).map_err(|cause| self.refusal(cause))?;
        let is_plain = |path: &PathBuf| {
            path.is_absolute() && path.components().all(|part| part != Component::ParentDir)
        };
        let typed = || path::absolute(&self.host).ok().filter(is_plain);
        let guest = self.guest.clone().or_else(typed).unwrap_or(host.clone());
        let is_kernels = |path: &Path| KERNELS.iter().any(|own| path.starts_with(own));
        if !is_plain(&guest)
            || guest.parent().is_none()
            || is_kernels(&guest)
            || guest.starts_with("/dpc")
        {
            return Err(self.refusal(format_args!(
                "a node cannot have it at {}; name another place, as in HOST:/data",
                guest.display()
            )));
        }
        if self.read_only && is_kernels(&host) {
            return Err(self.refusal("a folder in /dev cannot be shared read-only"));
        }
        Ok((host, guest))
    }

    pub(super) fn refusal(&self, problem: impl Display) -> Error {
        Error::BadOption(format!("--share {}: {problem}", self.host.display()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_form_reads_and_other_colons_stay_in_names() {
        for (text, host, guest, read_only) in [
            ("data", "data", None, false),
            ("data:ro", "data", None, true),
            ("a b,c:/in", "a b,c", Some("/in"), false),
            ("/x/12:30:/in:RO", "/x/12:30", Some("/in"), true),
            ("odd:ro:rw", "odd:ro", None, false),
            ("ro", "ro", None, false),
        ] {
            let expected = Share {
                host: host.into(),
                guest: guest.map(PathBuf::from),
                read_only,
            };
            assert_eq!(Share::parse(text.as_ref()), expected);
        }
    }
}
