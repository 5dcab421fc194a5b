//! The modules that a node needs before it has a root file system.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::{fs, io};

use crate::compression;

const MAX_MODULE: u64 = 256 << 20;

/// Loaded in this order, each after what it depends on, if the kernel has it as a module.
const LOADED: [&str; 13] = [
    "virtio_pci",
    "virtio_console",
    "virtio_net",
    "virtiofs",
    "overlay",
    "device_dax",
    "dax_cxl",
    "nd_pmem",
    "cxl_port",
    "cxl_pmem",
    "cxl_acpi",
    "cxl_mem",
    "cxl_pci",
];

/// The agent loads this only when there is memory to put online.
const KMEM: &str = "kmem";

/// Those of their dependencies that somebody who works on these drivers would rebuild.
const CORES: [&str; 4] = ["cxl_core", "dax", "fuse", "libnvdimm"];

/// The options without which no node comes up, and the module that each may be.
const REQUIRED: [(&str, Option<&str>); 12] = [
    ("ACPI", None),
    ("BLK_DEV_INITRD", None),
    ("CGROUPS", None),
    ("DEVTMPFS", None),
    ("INET", None),
    ("PCI_MSI", None),
    ("TMPFS", None),
    ("OVERLAY_FS", Some("overlay")),
    ("VIRTIO_CONSOLE", Some("virtio_console")),
    ("VIRTIO_FS", Some("virtiofs")),
    ("VIRTIO_NET", Some("virtio_net")),
    ("VIRTIO_PCI", Some("virtio_pci")),
];

/// A file's name in the initramfs, and its contents.
type Packed = (String, Vec<u8>);

/// A kernel's modules, by name. Each path lacks the ending that compression adds.
pub(super) struct Modules(BTreeMap<String, PathBuf>);

impl Modules {
    /// Kbuild's own list is there before `depmod` has run, and in a build folder too.
    pub fn in_folder(folder: Option<&Path>) -> Self {
        let mut modules = BTreeMap::new();
        if let Some(folder) = folder {
            let order = fs::read_to_string(folder.join("modules.order")).unwrap_or_default();
            for line in ["kmem.ko"].into_iter().chain(order.lines()) {
                let path = folder.join(line).with_extension("ko");
                let name = path.file_stem().unwrap_or_default().to_string_lossy();
                modules.insert(name.replace('-', "_"), path);
            }
        }
        Self(modules)
    }

    pub fn into_paths(self) -> BTreeMap<String, PathBuf> {
        self.0
    }

    fn file(&self, name: &str) -> Option<PathBuf> {
        let path = self.0.get(name)?;
        let files = ["ko", "ko.xz", "ko.zst", "ko.gz"].map(|end| path.with_extension(end));
        files.into_iter().find(|file| file.is_file())
    }

    /// The files whose changes call for a new initramfs.
    pub fn needed(&self) -> impl Iterator<Item = PathBuf> {
        let names = LOADED.into_iter().chain(CORES).chain([KMEM]);
        names.filter_map(|name| self.file(name))
    }

    /// Refuses a kernel with which a node could only hang or panic.
    pub fn check(&self, config: &str, release: &str) -> io::Result<()> {
        let is = |option: &str, value: &str| {
            let wanted = format!("CONFIG_{option}={value}");
            config.lines().any(|line| line == wanted)
        };
        let (mut unset, mut lost) = (Vec::new(), Vec::new());
        for (option, module) in REQUIRED {
            match module.filter(|_| is(option, "m")) {
                Some(module) if self.file(module).is_none() => lost.push(module),
                None if !is(option, "y") => unset.push(format!("CONFIG_{option}")),
                _ => {}
            }
        }
        let problem = match (unset.join(", "), lost.join(", ")) {
            (unset, _) if !unset.is_empty() => format!("a node needs {unset}"),
            (_, lost) if !lost.is_empty() => format!(
                "a node needs its modules {lost}; run `make modules`, or put lib/modules/{release} \
                 in a folder above the kernel"
            ),
            _ => return Ok(()),
        };
        Err(io::Error::other(problem))
    }

    /// Plain modules, named so that the agent loads them in order.
    pub fn for_initramfs(&self) -> io::Result<Vec<Packed>> {
        let (mut seen, mut ordered) = (BTreeSet::new(), Vec::new());
        for name in LOADED.into_iter().chain([KMEM]) {
            self.gather(name, &mut seen, &mut ordered)?;
        }
        let named = (0..)
            .zip(ordered)
            .map(|(place, (name, code))| match &*name {
                KMEM => (format!("{name}.ko"), code),
                _ => (format!("modules/{place:03}-{name}.ko"), code),
            });
        Ok(named.collect())
    }

    fn gather(
        &self,
        name: &str,
        seen: &mut BTreeSet<String>,
        to: &mut Vec<Packed>,
    ) -> io::Result<()> {
        let Some(file) = self.file(name).filter(|_| seen.insert(name.to_owned())) else {
            return Ok(());
        };
        let code = compression::read(&file, MAX_MODULE)
            .map_err(|cause| io::Error::other(format!("{}: {cause}", file.display())))?;
        for dependency in dependencies(&code) {
            self.gather(&dependency, seen, to)?;
        }
        to.push((name.to_owned(), code));
        Ok(())
    }
}

/// From the module's `.modinfo`, a run of `key=value` strings.
fn dependencies(module: &[u8]) -> Vec<String> {
    let mut strings = module.split(|&byte| byte == 0);
    let list = strings.find_map(|string| string.strip_prefix(b"depends="));
    let list = String::from_utf8_lossy(list.unwrap_or_default()).replace('-', "_");
    list.split_terminator(',').map(str::to_owned).collect()
}
