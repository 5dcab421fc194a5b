//! The drivers that a user's kernel has as modules, and the user's own modules.

use std::ffi::CString;
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use crate::context::Context;
use crate::devices::Events;
use crate::tuning::tune;

const TAINT_OUT_OF_TREE: &str = "4096";

fn listed(folder: &str) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let mut paths: Vec<_> = entries.map(|entry| entry.path()).collect();
    paths.sort();
    paths
}

/// Loads a module that did not come with the kernel.
pub fn insert(module: File, parameters: &str) -> io::Result<()> {
    // It does taint the kernel. Saying so first keeps a warning out of the log.
    tune("/proc/sys/kernel/tainted", TAINT_OUT_OF_TREE);
    Ok(rustix::system::finit_module(
        module,
        &CString::new(parameters)?,
        0,
    )?)
}

/// The user's modules, held while the initramfs goes out of reach.
pub struct Own(Vec<(String, File)>);

impl Own {
    pub fn open() -> io::Result<Self> {
        let open = |path: PathBuf| {
            let stem = path.file_stem().unwrap_or_default().to_string_lossy();
            let name = stem.split_once('-').unwrap_or_default().1.replace('-', "_");
            let file = File::open(&path)?;
            fs::remove_file(&path).map(|()| (name, file))
        };
        listed("/own-modules")
            .into_iter()
            .map(open)
            .collect::<Result<_, _>>()
            .map(Self)
    }

    /// Each gets the kernel's arguments that start with its name and a dot, as from modprobe.
    pub fn load(self) -> io::Result<()> {
        self.0.into_iter().try_for_each(|(name, file)| {
            let parameters = parameters_of(&name, &fs::read_to_string("/proc/cmdline")?);
            insert(file, &parameters).during(format_args!("load the module {name}"))
        })
    }
}

fn parameters_of(name: &str, arguments: &str) -> String {
    let mut is_quoted = false;
    let words = arguments.split(|it: char| {
        is_quoted ^= it == '"';
        it.is_whitespace() && !is_quoted
    });
    let named = words.filter_map(|word| word.split_once('.'));
    let own = named.filter(|(module, _)| module.replace('-', "_") == name);
    Vec::from_iter(own.map(|(_, parameter)| parameter)).join(" ")
}

/// Loads what the initramfs has in `/modules`, in the order of the names. Whatever needs a module
/// that fails will fail in turn, and the console then has the cause.
pub fn load() {
    for path in listed("/modules") {
        let load = |file| Ok(rustix::system::finit_module(file, c"", 0)?);
        let loaded = File::open(&path).and_then(load);
        if let Err(error) = loaded.during(format_args!("load {}", path.display())) {
            eprintln!("{error}");
        }
        // It takes RAM.
        let _ = fs::remove_file(path);
    }
}

/// Whether the kernel can turn CXL devices into DAX devices. If not, the console says so.
pub fn has_cxl_drivers() -> bool {
    let drivers = [
        "/sys/bus/platform/drivers/cxl_acpi",
        "/sys/bus/pci/drivers/cxl_pci",
        "/sys/bus/cxl/drivers/cxl_mem",
        "/sys/bus/cxl/drivers/cxl_dax_region",
    ];
    // In newer kernels, that module has a worker register the last driver.
    if Path::new("/sys/module/dax_cxl").exists() {
        let _ = Events::open().and_then(|it| it.wait_until(|| Ok(Path::new(drivers[3]).exists())));
    }
    let missing = drivers.iter().find(|driver| !Path::new(driver).exists());
    missing
        .inspect(|driver| eprintln!("the CXL devices are not set up: there is no {driver}"))
        .is_none()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_module_gets_its_own_parameters_whole() {
        let arguments = "quiet my-mod.a=1.5 other.b=2 my_mod.c=\"x my_mod.y\" my_mod2.d\n";
        assert_eq!(parameters_of("my_mod", arguments), "a=1.5 c=\"x my_mod.y\"");
    }
}
