//! The drivers that a user's kernel has as modules.

use std::fs::{self, File};
use std::path::Path;

use crate::context::Context;

/// Loads what the initramfs has in `/modules`, in the order of the names. Whatever needs a module
/// that fails will fail in turn, and the console then has the cause.
pub fn load() {
    let entries = fs::read_dir("/modules").into_iter().flatten().flatten();
    let mut paths: Vec<_> = entries.map(|entry| entry.path()).collect();
    paths.sort();
    for path in paths {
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
    let missing = drivers.iter().find(|driver| !Path::new(driver).exists());
    missing
        .inspect(|driver| eprintln!("the CXL devices are not set up: there is no {driver}"))
        .is_none()
}
