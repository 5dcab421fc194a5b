//! Making the kernel find one PCI function, and forget it.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use cxlpod_protocol::cxl::Card;

use super::sysfs;
use crate::context::Context;

/// Where our ports have their Link Control register.
const LINK_CONTROL: u64 = 0x50;

fn function(bus: u8, device: u8) -> String {
    format!("/sys/bus/pci/devices/0000:{bus:02x}:{device:02x}.0")
}

/// Returns the card's memdev. If the hot-plug driver has got there first, the scan waits for it.
pub fn enumerate(card: &Card) -> io::Result<String> {
    let port = function(card.port.0, card.port.1);
    let config = File::options().write(true).open(format!("{port}/config"));
    let enabled = config.and_then(|config| config.write_all_at(&[0; 2], LINK_CONTROL));
    enabled.during(format_args!("enable the link of {port}"))?;
    sysfs::write(
        format!("/sys/class/pci_bus/0000:{:02x}/rescan", card.bus),
        1,
    )?;

    let function = function(card.bus, 0);
    // Newer kernels probe in the background. This waits for that, or does it, and shows in the
    // memdev either way.
    let _ = sysfs::write(
        "/sys/bus/pci/drivers/cxl_pci/bind",
        format_args!("0000:{:02x}:00.0", card.bus),
    );
    let memdev = sysfs::names(&function, "mem")?.pop();
    memdev.ok_or_else(|| io::Error::other(format!("cxl_pci has not taken {function}")))
}

pub fn forget(card: &Card) -> io::Result<()> {
    let remove = function(card.bus, 0) + "/remove";
    match Path::new(&remove).exists() {
        true => sysfs::write(remove, 1),
        false => Ok(()),
    }
}
