//! Bringing each CXL device up and putting it to its use, and letting go of it again.
//!
//! Linux probes the devices that it finds at boot side by side, and numbers them as they finish.
//! So firmware leaves their links down, and they are brought up here one after the other.

mod cards;
mod dax;
mod on_open;
mod pmem;
mod regions;
mod sysfs;

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::symlink;
use std::path::Path;

use cxlpod_protocol::Fabric;
use cxlpod_protocol::cxl::{Device, Usage};

use crate::context::Context;
use crate::devices::Events;
use crate::tuning::tune;
use crate::{devices, mounts};
pub use on_open::modprobe;
use regions::Kind;

const LINKS: &str = "/dev/cxlpod";

/// Cold pages go down to an expander, and hot ones come back. Without the first, programs can fill
/// the RAM with pages that could be elsewhere, and are killed when the kernel needs some.
const TIERING: [(&str, &str); 2] = [
    ("/sys/kernel/mm/numa/demotion_enabled", "1"),
    ("/proc/sys/kernel/numa_balancing", "2"),
];

/// `kmem` is the driver that makes RAM of a DAX device.
pub fn set_up(fabric: &Fabric, kmem: io::Result<File>) -> io::Result<()> {
    // Events and poison lists are trace events, and poison is injected through debugfs.
    for (target, kind) in [
        ("/sys/kernel/tracing", "tracefs"),
        ("/sys/kernel/debug", "debugfs"),
    ] {
        if Path::new(target).exists() {
            mounts::mount_if_possible(kind, target);
        }
    }
    fs::create_dir_all(LINKS)?;
    let is_peer = |device: &&Device| device.usage == Usage::Peer;
    let (peers, others): (Vec<_>, Vec<_>) = fabric.devices.iter().partition(is_peer);
    peers.iter().try_for_each(|peer| bring_up(peer).map(drop))?;
    // A region's DAX device is the last thing that the CXL drivers make for it.
    let peers = devices::wait_for(dax::DEVICES, "dax", peers.len())?;

    if others.iter().any(|it| !it.shared && it.volatile.is_some()) {
        let kmem = kmem.during("find kmem, for which the kernel needs CONFIG_DEV_DAX_KMEM=m")?;
        dax::load_kmem(kmem, &peers).during("load kmem")?;
        TIERING
            .iter()
            .for_each(|(setting, value)| tune(setting, value));
    }
    if others.iter().any(|it| it.volatile.is_some()) {
        dax::declare_built_in("device_dax").during("list the kernel's drivers")?;
        on_open::install()?;
    }
    let mut plugged = others.into_iter().filter(|device| device.plugged);
    plugged.try_for_each(add)
}

/// Puts a device to its use, with the regions that firmware has made or else with new ones.
pub fn add(device: &Device) -> io::Result<()> {
    let add = || {
        if device.usage == Usage::Manual {
            return bring_up(device).map(drop);
        }
        let volatile = device.volatile.map(|it| regions::next(it, Kind::Ram));
        let persistent = device.persistent.map(|it| regions::next(it, Kind::Pmem));
        let (volatile, persistent) = (volatile.transpose()?, persistent.transpose()?);
        let assemble = || {
            let events = Events::open()?;
            regions::complete(device, &bring_up(device)?)?;
            // Newer kernels make a region's DAX device in the background.
            volatile.map_or(Ok(()), |it| {
                events.wait_for_driver(&format!("dax_region{it}"))
            })
        };
        match volatile {
            Some(region) => {
                if device.usage == Usage::Ram {
                    link(device, ".numa", dax::make_ram(region, assemble)?)?;
                } else {
                    link(device, "", dax::make_device(region, device, assemble)?)?;
                }
                link(device, ".region", regions::path(region))?;
            }
            None => assemble()?,
        }
        if let Some(region) = persistent {
            link(device, ".pmem", pmem::block_device(region)?)?;
            link(device, ".pmem-region", regions::path(region))?;
        }
        Ok(())
    };
    add().during(format_args!("set up {}", device.name))
}

/// Returns the names of its memdevs.
fn bring_up(device: &Device) -> io::Result<Vec<String>> {
    let memdevs = device.cards.iter().map(cards::enumerate);
    let memdevs = memdevs.collect::<io::Result<Vec<_>>>()?;
    for (way, memdev) in memdevs.iter().enumerate() {
        link(device, &format!(".mem{way}"), format!("/dev/cxl/{memdev}"))?;
    }
    let windows = [
        (".window", device.volatile),
        (".pmem-window", device.persistent),
    ];
    for (suffix, window) in windows.into_iter().filter(|_| device.usage != Usage::Peer) {
        window.map_or(Ok(()), |it| link(device, suffix, regions::root_decoder(it)))?;
    }
    Ok(memdevs)
}

fn link(device: &Device, suffix: &str, target: impl AsRef<Path>) -> io::Result<()> {
    let link = format!("{LINKS}/{}{suffix}", device.name);
    symlink(target, &link).during(format_args!("make {link}"))
}

/// Takes a device out of use, whatever regions it has by now. One that is busy stays as it is.
pub fn remove(device: &Device) -> io::Result<()> {
    let remove = || {
        let persistent = device.persistent.map_or(Ok(Vec::new()), regions::list)?;
        persistent.into_iter().try_for_each(pmem::check_idle)?;
        device.volatile.map_or(Ok(()), dax::take_offline)?;
        // Decoders are released from the last to the first.
        let mut windows = device.persistent.into_iter().chain(device.volatile);
        windows.try_for_each(regions::delete_all)?;
        device.cards.iter().try_for_each(cards::forget)?;
        for name in sysfs::names(LINKS, &device.name)? {
            if name.split('.').next() == Some(&device.name) {
                fs::remove_file(Path::new(LINKS).join(name))?;
            }
        }
        io::Result::Ok(())
    };
    remove().during(format_args!("let go of {}", device.name))
}
