//! A node's virtual machine: its memory slots and its interrupt controllers.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use cxlpod_cxl_type3::{DeviceSet, Host};
use cxlpod_memory::{DeviceWindow, Extent, PodMemory, Windows, pieces};
use cxlpod_pci::MsiSink;
use kvm_bindings::{kvm_msi, kvm_userspace_memory_region};
use kvm_ioctls::{Kvm, VmFd};
use parking_lot::Mutex;
use vm_memory::{GuestMemoryBackend, GuestMemoryMmap, GuestMemoryRegion};

use super::layout::{KVM_TSS, Layout};
use crate::base::error::{Context, Result};

pub struct Machine {
    pub vm: VmFd,
    /// What the node's virtio devices may access: its RAM, its pools and its expanders. The slots point
    /// into this and the next, so they are dropped after the VM.
    pub own: Arc<GuestMemoryMmap>,
    _mappings: (Arc<PodMemory>, Option<Arc<Windows>>),
    /// The parts of `own` that have slots only where decoders say so.
    device_windows: Vec<DeviceWindow>,
    /// Each slot's guest address and length, by its number.
    slots: Mutex<BTreeMap<u32, (u64, u64)>>,
}

impl Machine {
    /// A peer's RAM is a slot like the node's own, so no access to it ever leaves the guest. An
    /// isolated node has it through `windows`.
    pub fn new(
        kvm: &Kvm,
        memory: &Arc<PodMemory>,
        node: usize,
        layout: &Layout,
        windows: Option<Arc<Windows>>,
    ) -> Result<Self> {
        // Any signal that is pending interrupts it, even that of Ctrl-Z.
        let vm = loop {
            match kvm.create_vm() {
                Err(error) if error.errno() == libc::EINTR => {}
                created => break created.during("create a virtual machine")?,
            }
        };
        let mut own = memory.node(node).clone();
        let mut slots: Vec<_> = (own.iter())
            .map(|ram| (ram.start_addr().0, ram.as_ptr() as u64, ram.len()))
            .collect();
        for &(peer, ref link) in &layout.peers {
            for ((offset, len), ram) in pieces(memory.capacity()).zip(memory.node(peer).iter()) {
                let guarded = windows
                    .as_ref()
                    .map(|windows| windows.address(peer) + offset);
                slots.push((
                    link.window.start + offset,
                    guarded.unwrap_or(ram.as_ptr() as u64),
                    len,
                ));
            }
        }
        let device_windows = layout.sets().flat_map(DeviceSet::windows);
        let device_windows: io::Result<Vec<_>> = device_windows.map(DeviceWindow::new).collect();
        let device_windows = device_windows.during("map a window")?;
        for window in &device_windows {
            own = (own
                .insert_region(window.region())
                .during("place a window")?)
            .into();
        }
        let machine = Self {
            vm,
            own,
            _mappings: (memory.clone(), windows),
            device_windows,
            slots: Mutex::default(),
        };
        for (address, host_address, len) in slots {
            // SAFETY: the range is in `own` or in `_mappings`.
            unsafe { machine.add_slot(address, host_address, len) }
                .during("give a node its memory")?;
        }
        Ok(machine)
    }

    /// Comes after the slots that are there at boot, each of which would otherwise wait for the
    /// grace period that this starts.
    pub fn add_interrupt_controllers(&self) -> Result<()> {
        (self.vm.set_tss_address(KVM_TSS)).during("set up a virtual machine")?;
        (self.vm.create_irq_chip()).during("create interrupt controllers")
    }

    /// # Safety
    ///
    /// The `len` bytes at `host_address` must be in one of the machine's own mappings.
    unsafe fn add_slot(&self, address: u64, host_address: u64, len: u64) -> io::Result<()> {
        let mut slots = self.slots.lock();
        let count = slots.len() as u32;
        let slot = (0..count)
            .find(|it| !slots.contains_key(it))
            .unwrap_or(count);
        let region = kvm_userspace_memory_region {
            slot,
            guest_phys_addr: address,
            memory_size: len,
            userspace_addr: host_address,
            flags: 0,
        };
        // SAFETY: the range is in a mapping that outlives the VM and its vCPUs,
        // and to which no Rust reference is ever made.
        unsafe { self.vm.set_user_memory_region(region) }?;
        slots.insert(slot, (address, len));
        Ok(())
    }

    fn device_window(&self, address: u64, len: u64) -> io::Result<&DeviceWindow> {
        let window = (self.device_windows.iter()).find(|it| it.contains(address, len));
        window.ok_or_else(|| io::ErrorKind::InvalidInput.into())
    }
}

/// Where no decoder leads, a window has no slot, and a load from it gives all ones.
impl Host for Machine {
    fn map(&self, address: u64, memory: &Extent) -> io::Result<()> {
        let (len, window) = (memory.size(), self.device_window(address, memory.size())?);
        let host_address = window.show(address, memory)?;
        // SAFETY: the range is in the window, which is part of `own`.
        unsafe { self.add_slot(address, host_address, len) }.or_else(|cause| {
            window.hide(address, len)?;
            Err(cause)
        })
    }

    fn unmap(&self, address: u64) {
        let mut slots = self.slots.lock();
        let Some((&slot, &(_, len))) = slots.iter().find(|(_, it)| it.0 == address) else {
            return;
        };
        let nothing = kvm_userspace_memory_region {
            slot,
            ..Default::default()
        };
        // SAFETY: a slot of no size is deleted, and gives the guest nothing.
        if unsafe { self.vm.set_user_memory_region(nothing) }.is_ok() {
            slots.remove(&slot);
        }
        // At worst, the node keeps access to memory that it was given.
        let _ = (self.device_window(address, len)).and_then(|it| it.hide(address, len));
    }
}

/// A message goes straight from the device's thread to the local APIC. An irqfd would be no faster,
/// and would need a routing table that is slow to change.
impl MsiSink for Machine {
    fn deliver(&self, address: u64, data: u32) {
        // A message that no CPU accepts is the guest's own loss.
        let _ = self.vm.signal_msi(kvm_msi {
            address_lo: address as u32,
            address_hi: (address >> 32) as u32,
            data,
            ..Default::default()
        });
    }
}
