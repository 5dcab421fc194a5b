//! Loading Linux, to be entered with no firmware and no decompression.

use std::fs::File;

use cxlpod_memory::{LOW_RAM_END, guest_address, pieces};
use kvm_ioctls::VcpuFd;
use linux_loader::loader::KernelLoader;
use linux_loader::loader::elf::start_info::{
    hvm_memmap_table_entry, hvm_modlist_entry, hvm_start_info,
};
use linux_loader::loader::elf::{Elf, PvhBootCapability};
use vm_memory::{Bytes, GuestAddress, GuestMemoryError, GuestMemoryMmap};

use super::layout::*;
use super::{Fabric, acpi, cpu, long_mode};
use crate::base::error::{Context, Error, Result};
use crate::config::PodConfig;
use crate::link::arguments::{COMMON_ARGUMENTS, NODE_ARGUMENTS};
use crate::link::console;

const START_INFO_MAGIC: u32 = 0x336e_c578;
const RAM: u32 = 1;
const RESERVED: u32 = 2;

/// A distribution's kernel would test each of its ciphers, on every node.
const USERS_KERNEL_ARGUMENTS: &str = "cryptomgr.notests";

/// Where the first vCPU starts.
pub enum Entry {
    Pvh(u64),
    LongMode(u64),
}

impl Entry {
    pub fn enter(&self, vcpu: &VcpuFd) -> Result<()> {
        match *self {
            Self::Pvh(address) => cpu::enter_at(vcpu, address),
            Self::LongMode(address) => {
                cpu::enter_at(vcpu, address).and_then(|()| long_mode::enter(vcpu))
            }
        }
    }
}

/// Fills a node's RAM, and returns where its `first` vCPU starts.
pub fn load(
    fabric: &Fabric,
    ram: &GuestMemoryMmap,
    layout: &Layout,
    first: &VcpuFd,
) -> Result<Entry> {
    let open =
        |path: &std::path::Path| File::open(path).during(format_args!("open {}", path.display()));
    let kernel = Elf::load(ram, None, &mut open(&fabric.images.vmlinux)?, None);
    let kernel =
        kernel.during("load the guest kernel, which is truncated or needs more --memory")?;

    let mut file = open(&fabric.images.initramfs)?;
    let size = file.metadata().during("read the initramfs")?.len();
    let ram_size = fabric.memory.node_size();
    let address = ram_size.min(LOW_RAM_END).saturating_sub(size) & !0xfff;
    if address < kernel.kernel_end {
        return Err(Error::BadOption(
            "the guest kernel does not fit: raise --memory".into(),
        ));
    }
    let loaded = ram.read_exact_volatile_from(GuestAddress(address), &mut file, size as usize);
    loaded.during("load the initramfs")?;

    let initramfs = hvm_modlist_entry {
        paddr: address,
        size,
        ..Default::default()
    };
    let tables = acpi::tables(layout, &fabric.config);
    let (map, arguments) = (
        memory_map(ram_size, layout),
        command_line(&fabric.config, first)?,
    );
    let write = || -> Result<_, GuestMemoryError> {
        ram.write_slice(arguments.as_bytes(), GuestAddress(COMMAND_LINE))?;
        ram.write_slice(&tables, GuestAddress(RSDP))?;
        if let PvhBootCapability::PvhEntryPresent(entry) = kernel.pvh_boot_cap {
            describe(ram, &map, initramfs)?;
            return Ok(Entry::Pvh(entry.0));
        }
        long_mode::describe(ram, &map, initramfs)?;
        Ok(Entry::LongMode(kernel.kernel_load.0))
    };
    write().during("write the boot data")
}

fn command_line(config: &PodConfig, vcpu: &VcpuFd) -> Result<String> {
    let software = &config.software;
    // Without KVM's clock, a node has nothing to measure its time-stamp counter against. It would
    // also try to update its microcode.
    let rate = config.hide_hypervisor.then(|| vcpu.get_tsc_khz());
    let rate = rate
        .transpose()
        .during("find the rate of the time-stamp counter")?;
    let rate = rate.map(|kilohertz| format!("tsc_early_khz={kilohertz} dis_ucode_ldr"));
    let mut arguments = [COMMON_ARGUMENTS, NODE_ARGUMENTS].concat();
    arguments.extend(software.kernel.is_some().then_some(USERS_KERNEL_ARGUMENTS));
    arguments.extend(software.is_watched().then_some(console::ARGUMENTS));
    // A breakpoint may take the place of the instruction that an indirect call must land on.
    arguments.extend(config.gdb.is_some().then_some("ibt=off"));
    arguments.extend(rate.iter().chain(&software.append).map(String::as_str));
    Ok(arguments.join(" ") + "\0")
}

fn memory_map(ram_size: u64, layout: &Layout) -> Vec<hvm_memmap_table_entry> {
    let ram = pieces(ram_size).map(|(offset, len)| {
        let start = guest_address(offset).0;
        (start.max(FIRMWARE.end)..start + len, RAM)
    });
    let rest = [
        (0..FIRMWARE.start, RAM),
        (FIRMWARE, RESERVED),
        (layout.ecam(), RESERVED),
        (layout.bridge_registers(), RESERVED),
    ];
    let ranges = ram.chain(rest).filter(|(range, _)| !range.is_empty());
    let entries = ranges.map(|(range, type_)| hvm_memmap_table_entry {
        addr: range.start,
        size: range.end - range.start,
        type_,
        reserved: 0,
    });
    entries.collect()
}

fn describe(
    ram: &GuestMemoryMmap,
    map: &[hvm_memmap_table_entry],
    initramfs: hvm_modlist_entry,
) -> Result<(), GuestMemoryError> {
    let start_info = hvm_start_info {
        magic: START_INFO_MAGIC,
        version: 1,
        nr_modules: 1,
        modlist_paddr: MODULE_LIST,
        cmdline_paddr: COMMAND_LINE,
        rsdp_paddr: RSDP,
        memmap_paddr: MEMORY_MAP,
        memmap_entries: map.len() as u32,
        ..Default::default()
    };
    ram.write_obj(start_info, GuestAddress(START_INFO))?;
    ram.write_obj(initramfs, GuestAddress(MODULE_LIST))?;
    for (address, &entry) in (MEMORY_MAP..).step_by(size_of_val(&map[0])).zip(map) {
        ram.write_obj(entry, GuestAddress(address))?;
    }
    Ok(())
}
