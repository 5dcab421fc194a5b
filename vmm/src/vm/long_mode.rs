//! Linux's 64-bit boot protocol, for a kernel that has no PVH entry point.

use kvm_ioctls::VcpuFd;
use linux_loader::loader::bootparam::{boot_e820_entry, boot_params};
use linux_loader::loader::elf::start_info::{hvm_memmap_table_entry, hvm_modlist_entry};
use vm_memory::{Bytes, GuestAddress, GuestMemoryError, GuestMemoryMmap};

use super::layout::{COMMAND_LINE, RSDP};
use crate::base::error::{Context, Result};

// Between the PVH memory map and the command line.
const BOOT_PARAMETERS: u64 = 0x8000;
/// A page for each of the top three levels.
const PAGE_TABLES: [u64; 3] = [0x9000, 0xa000, 0xb000];

const PRESENT_AND_WRITABLE: u64 = 0b11;
const HUGE: u64 = 1 << 7;

/// Writes the "zero page", and page tables that map the first GiB to itself.
pub fn describe(
    ram: &GuestMemoryMmap,
    map: &[hvm_memmap_table_entry],
    initramfs: hvm_modlist_entry,
) -> Result<(), GuestMemoryError> {
    const UNREGISTERED_LOADER: u8 = 0xff;
    let mut parameters = boot_params {
        acpi_rsdp_addr: RSDP,
        e820_entries: map.len() as u8,
        ..Default::default()
    };
    for (place, entry) in map.iter().enumerate() {
        parameters.e820_table[place] = boot_e820_entry {
            addr: entry.addr,
            size: entry.size,
            r#type: entry.type_,
        };
    }
    let header = &mut parameters.hdr;
    header.boot_flag = 0xaa55;
    header.header = u32::from_le_bytes(*b"HdrS");
    header.version = 0x020e;
    header.type_of_loader = UNREGISTERED_LOADER;
    header.cmd_line_ptr = COMMAND_LINE as u32;
    header.ramdisk_image = initramfs.paddr as u32;
    header.ramdisk_size = initramfs.size as u32;
    ram.write_obj(parameters, GuestAddress(BOOT_PARAMETERS))?;

    let [top, middle, bottom] = PAGE_TABLES;
    let pages = (0..512).map(|page| (bottom + 8 * page, page << 21 | HUGE));
    let mut entries = [(top, middle), (middle, bottom)].into_iter().chain(pages);
    entries.try_for_each(|(at, to)| ram.write_obj(to | PRESENT_AND_WRITABLE, GuestAddress(at)))
}

/// Takes a vCPU on from the flat 32-bit mode of PVH. The kernel loads a GDT before it needs one.
pub fn enter(vcpu: &VcpuFd) -> Result<()> {
    const CR0_PAGING: u64 = 1 << 31;
    const CR4_PAE: u64 = 1 << 5;
    const EFER_LONG_MODE_ENABLED_AND_ACTIVE: u64 = 1 << 8 | 1 << 10;
    let switch = || {
        let mut special = vcpu.get_sregs()?;
        (special.cs.l, special.cs.db) = (1, 0);
        special.cr0 |= CR0_PAGING;
        special.cr3 = PAGE_TABLES[0];
        special.cr4 |= CR4_PAE;
        special.efer |= EFER_LONG_MODE_ENABLED_AND_ACTIVE;
        vcpu.set_sregs(&special)?;
        let mut general = vcpu.get_regs()?;
        (general.rsi, general.rsp) = (BOOT_PARAMETERS, COMMAND_LINE);
        vcpu.set_regs(&general)
    };
    switch().during("put the CPU in 64-bit mode")
}
