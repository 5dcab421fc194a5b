//! A node's virtual machine: its memory slots and its interrupt controllers.

use std::sync::Arc;

use cxlpod_memory::{PodMemory, Windows, pieces};
use cxlpod_pci::MsiSink;
use kvm_bindings::{kvm_msi, kvm_userspace_memory_region};
use kvm_ioctls::{Kvm, VmFd};
use vm_memory::{GuestMemoryBackend, GuestMemoryMmap, GuestMemoryRegion};

use super::layout::{KVM_TSS, Layout};
use crate::error::{Context, Result};

pub struct Machine {
    pub vm: VmFd,
    /// What the node's virtio devices reach: its RAM, the pool and its expander. The slots point
    /// into this and the next, so they are dropped after the VM.
    pub own: Arc<GuestMemoryMmap>,
    _mappings: (Arc<PodMemory>, Option<Arc<Windows>>),
}

impl Machine {
    /// A peer's RAM is a slot like the node's own, so no access to it ever leaves the guest. An
    /// isolated node has it through `windows`.
    pub fn new(
        kvm: &Kvm,
        memory: &Arc<PodMemory>,
        own: Arc<GuestMemoryMmap>,
        layout: &Layout,
        windows: Option<Arc<Windows>>,
    ) -> Result<Self> {
        let vm = kvm.create_vm().during("create a virtual machine")?;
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
        for ((guest_phys_addr, userspace_addr, memory_size), slot) in slots.into_iter().zip(0..) {
            let slot = kvm_userspace_memory_region {
                slot,
                guest_phys_addr,
                memory_size,
                userspace_addr,
                flags: 0,
            };
            // SAFETY: the range is a mapping that outlives the VM and its vCPUs,
            // and to which no Rust reference is ever made.
            unsafe { vm.set_user_memory_region(slot) }.during("give a node its memory")?;
        }
        // After the slots, each of which would otherwise wait for the grace period that this starts.
        vm.set_tss_address(KVM_TSS)
            .during("set up a virtual machine")?;
        vm.create_irq_chip()
            .during("create interrupt controllers")?;
        Ok(Self {
            vm,
            own,
            _mappings: (memory.clone(), windows),
        })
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
