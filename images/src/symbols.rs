//! The files in which a debugger finds a kernel's symbols.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

/// Each has debug information if any file at hand does.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Symbols {
    /// The kernel's.
    pub vmlinux: PathBuf,
    /// Each module's, by the name that the kernel has for it.
    pub modules: BTreeMap<String, PathBuf>,
    /// The folder that has the kernel's `scripts`.
    pub tree: Option<PathBuf>,
}

impl Symbols {
    pub(crate) fn add_module(&mut self, name: &str, file: &Path) {
        self.modules.insert(name.replace('-', "_"), file.to_owned());
    }
}
