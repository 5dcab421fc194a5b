//! A node's virtual machine: its memory slots and its interrupt controllers.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use cxlpod_cxl_type3::{DeviceSet, Host};
use cxlpod_memory::{DeviceWindow, Extent, PAGE_SIZE, PodMemory, Windows, guest_address, pieces};
use cxlpod_pci::MsiSink;
use kvm_bindings::kvm_msi;
use kvm_ioctls::{Kvm, VmFd};
use parking_lot::Mutex;
use vm_memory::{Bytes, GuestAddress, GuestMemoryBackend, GuestMemoryMmap, GuestMemoryRegion};

use super::gate::Gate;
use super::layout::{KVM_TSS, Layout};
use super::mirror::Mirror;
use super::paging::Physical;
use super::poison;
use super::slots::{Slots, Span};
use crate::base::error::{Context, Result};

pub struct Machine {
    pub vm: VmFd,
    /// What the node's virtio devices may access: its RAM, its pools and its expanders. The slots point
    /// into this and the next three, so they are dropped after the VM.
    pub own: Arc<GuestMemoryMmap>,
    memory: Arc<PodMemory>,
    _windows: Option<Arc<Windows>>,
    pub mirror: Mirror,
    /// Each peer, by the start of its window.
    peers: BTreeMap<u64, usize>,
    /// The parts of `own` that have slots only where decoders say so.
    device_windows: Vec<DeviceWindow>,
    /// What they show, by its address.
    extents: Mutex<BTreeMap<u64, Extent>>,
    /// Locked before the gate.
    slots: Mutex<Slots>,
    cures: AtomicU64,
    pub gate: Gate,
}

impl Machine {
    /// A peer's RAM is a slot like the node's own, so no access to it ever leaves the guest. An
    /// isolated node has it through `windows`.
    pub fn new(
        kvm: &Kvm,
        memory: &Arc<PodMemory>,
        (node, cpus): (usize, usize),
        layout: &Layout,
        windows: Option<Arc<Windows>>,
        mirror: Mirror,
    ) -> Result<Self> {
        // Any signal that is pending interrupts it, even that of Ctrl-Z.
        let vm = loop {
            match kvm.create_vm() {
                Err(error) if error.errno() == libc::EINTR => {}
                created => break created.during("create a virtual machine")?,
            }
        };
        poison::ask_for_failed_instructions(&vm);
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
            memory: memory.clone(),
            _windows: windows,
            mirror,
            peers: layout
                .peers
                .iter()
                .map(|(peer, link)| (link.window.start, *peer))
                .collect(),
            extents: Mutex::default(),
            cures: 0.into(),
            gate: Gate::new(cpus),
            device_windows,
            slots: Mutex::default(),
        };
        for (address, host_address, len) in slots {
            // SAFETY: the range is in `own`, in `memory` or in `_windows`.
            unsafe { machine.add_slot(address, host_address, len, false) }
                .during("give a node its memory")?;
        }
        for page in machine.mirror.spaces.iter() {
            let (address, host_address) = (page.start_addr().0, page.as_ptr() as u64);
            // SAFETY: the range is in `mirror`.
            unsafe { machine.add_slot(address, host_address, page.len(), true) }
                .during("give a node its PCI functions")?;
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
    unsafe fn add_slot(
        &self,
        address: u64,
        host_address: u64,
        len: u64,
        is_read_only: bool,
    ) -> io::Result<()> {
        let span = Span {
            address,
            len,
            host_address,
            is_read_only,
        };
        // SAFETY: those mappings outlive the VM and its vCPUs, and are only used through pointers.
        unsafe { self.slots.lock().show(&self.vm, span) }
    }

    /// Whether `address` is in a device's memory, poisoned or not.
    pub fn shows(&self, address: u64) -> bool {
        self.device_window(address, 1).is_ok() && self.slots.lock().shows(address)
    }

    pub fn is_poisoned(&self, address: u64) -> bool {
        self.device_window(address, 1).is_ok() && self.slots.lock().is_poisoned(address)
    }

    /// The first poisoned line of the page that has `address`.
    pub fn poisoned_line_near(&self, address: u64) -> u64 {
        let page = address & !(PAGE_SIZE - 1);
        let first = self
            .slots
            .lock()
            .poisoned
            .range(page..page + PAGE_SIZE)
            .next()
            .copied();
        first.unwrap_or(address)
    }

    /// How many lines have been cured of poison so far.
    pub fn cures(&self) -> u64 {
        self.cures.load(Ordering::SeqCst)
    }

    /// The devices' memory that the node sees, by its address.
    pub fn extents(&self) -> BTreeMap<u64, Extent> {
        self.extents.lock().clone()
    }

    /// Here and below, the bytes are in one page. Returns whether there is memory for them.
    pub fn read(&self, address: u64, data: &mut [u8]) -> bool {
        let (memory, address) = self.locate(address);
        memory.read_slice(data, address).is_ok()
    }

    pub fn write(&self, address: u64, data: &[u8]) -> bool {
        let (memory, address) = self.locate(address);
        memory.write_slice(data, address).is_ok()
    }

    fn locate(&self, address: u64) -> (&GuestMemoryMmap, GuestAddress) {
        match self.peers.range(..=address).next_back() {
            Some((start, &peer)) if address - start < self.memory.capacity() => {
                (self.memory.node(peer), guest_address(address - start))
            }
            _ => (&self.own, GuestAddress(address)),
        }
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
        if let Err(cause) = unsafe { self.add_slot(address, host_address, len, false) } {
            window.hide(address, len)?;
            return Err(cause);
        }
        self.extents.lock().insert(address, memory.clone());
        Ok(())
    }

    fn unmap(&self, address: u64) {
        self.extents.lock().remove(&address);
        if let Some(Span { len, .. }) = self.slots.lock().hide(&self.vm, address) {
            // At worst, the node keeps access to memory that it was given.
            let _ = (self.device_window(address, len)).and_then(|it| it.hide(address, len));
        }
    }

    fn set_poisoned(&self, address: u64, is_poisoned: bool) {
        let mut slots = self.slots.lock();
        match is_poisoned {
            true => slots.poisoned.insert(address),
            false => slots.poisoned.remove(&address),
        };
        // If KVM has no memory for a slot, it emulates the accesses.
        let _ = self.gate.while_outside(|| slots.apply(&self.vm));
        self.cures
            .fetch_add((!is_poisoned).into(), Ordering::SeqCst);
    }
}

impl Physical for Machine {
    fn read(&self, address: u64, data: &mut [u8]) -> bool {
        self.read(address, data)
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
