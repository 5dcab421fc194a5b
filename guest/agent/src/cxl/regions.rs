//! Making and deleting regions, each known by its number.

use std::io;
use std::path::{Path, PathBuf};

use cxlpod_protocol::cxl::{Device, Window};

use super::sysfs;

const DEVICES: &str = "/sys/bus/cxl/devices";

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Ram,
    Pmem,
}

impl Kind {
    fn name(self) -> &'static str {
        match self {
            Self::Ram => "ram",
            Self::Pmem => "pmem",
        }
    }
}

pub fn path(region: u64) -> PathBuf {
    format!("{DEVICES}/region{region}").into()
}

pub fn root_decoder(window: Window) -> PathBuf {
    format!("{DEVICES}/decoder0.{}", window.index).into()
}

fn factory(window: Window, kind: Kind) -> PathBuf {
    root_decoder(window).join(format!("create_{}_region", kind.name()))
}

/// The number that the window's next region will have, whoever makes it.
pub fn next(window: Window, kind: Kind) -> io::Result<u64> {
    sysfs::number(factory(window, kind), "region", 10)
}

pub fn list(window: Window) -> io::Result<Vec<u64>> {
    let names = sysfs::names(root_decoder(window), "region")?;
    let number = |name: &String| name.strip_prefix("region")?.parse().ok();
    Ok(names.iter().filter_map(number).collect())
}

/// Fills each of the device's windows that has no region with one.
pub fn complete(device: &Device, memdevs: &[String]) -> io::Result<()> {
    let windows = [
        (device.volatile, Kind::Ram),
        (device.persistent, Kind::Pmem),
    ];
    let windows = windows
        .into_iter()
        .filter_map(|(it, kind)| Some((it?, kind)));
    for (decoder, (window, kind)) in windows.enumerate() {
        if list(window)?.is_empty() {
            let decoders = memdevs
                .iter()
                .map(|memdev| endpoint_decoder(memdev, decoder));
            let decoders = decoders.collect::<io::Result<Vec<_>>>()?;
            create(window, kind, device.granularity, &decoders)?;
        }
    }
    Ok(())
}

fn endpoint_decoder(memdev: &str, index: usize) -> io::Result<String> {
    let owner = |port: &String| sysfs::target(format!("{DEVICES}/{port}/uport"));
    let mut ports = sysfs::names(DEVICES, "endpoint")?.into_iter();
    let port = ports.find(|port| owner(port).as_deref() == Some(memdev));
    let port = port.ok_or_else(|| io::Error::other(format!("cxl_mem has not taken {memdev}")))?;
    Ok(format!("{}.{index}", port.replace("endpoint", "decoder")))
}

fn create(window: Window, kind: Kind, granularity: u32, decoders: &[String]) -> io::Result<()> {
    let number = next(window, kind)?;
    let (name, region) = (format!("region{number}"), path(number));
    sysfs::write(factory(window, kind), &name)?;
    sysfs::write(region.join("interleave_granularity"), granularity)?;
    sysfs::write(region.join("interleave_ways"), decoders.len())?;
    if kind == Kind::Pmem {
        sysfs::write(region.join("uuid"), super::pmem::new_uuid()?)?;
    }
    sysfs::write(region.join("size"), window.size)?;
    for (way, name) in decoders.iter().enumerate() {
        let decoder = Path::new(DEVICES).join(name);
        sysfs::write(decoder.join("mode"), kind.name())?;
        sysfs::write(
            decoder.join("dpa_size"),
            window.size / decoders.len() as u64,
        )?;
        sysfs::write(region.join(format!("target{way}")), name)?;
    }
    sysfs::write(region.join("commit"), 1)?;
    sysfs::write("/sys/bus/cxl/drivers/cxl_region/bind", name)
}

/// From the highest address down.
pub fn delete_all(window: Window) -> io::Result<()> {
    let mut regions = list(window)?;
    regions.sort_by_cached_key(|&it| sysfs::number(path(it).join("resource"), "0x", 16).ok());
    let shredder = root_decoder(window).join("delete_region");
    (regions.iter().rev()).try_for_each(|it| sysfs::write(&shredder, format_args!("region{it}")))
}
