//! Serving a device to QEMU, which passes the guest's RAM and queues over a socket.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Mutex};

use event_manager::{EventOps, EventSet, Events, MutEventSubscriber, SubscriberOps};
use vhost::VhostUserMemoryRegionBase;
use vhost::vhost_user::message::*;
use vhost::vhost_user::{
    BackendReqHandler, Error, GpuBackend, Result, VhostUserBackendReqHandlerMut,
};
use vm_memory::{GuestAddress, GuestMemoryMmap, GuestRegionMmap};

use crate::queue::Layout;
use crate::worker::ON_EDGE;
use crate::{Port, Worker};

/// A device at the back end of a vhost-user connection.
pub struct VhostUser {
    worker: Worker,
    backend: Arc<Mutex<Backend>>,
}

struct Backend {
    port: Arc<Port>,
    features: u64,
    memory: Arc<GuestMemoryMmap>,
    regions: Vec<VhostUserMemoryRegion>,
    rings: Vec<Ring>,
    /// Doorbells that the event loop does not watch yet.
    new_kicks: Vec<File>,
}

#[derive(Default)]
struct Ring {
    layout: Layout,
    call: Arc<Call>,
}

/// The event that interrupts the guest.
#[derive(Default)]
struct Call(Mutex<Option<File>>);

impl Call {
    fn signal(&self) {
        if let Some(event) = &mut *self.0.lock().unwrap() {
            // QEMU has gone if this fails, and the connection will say so.
            let _ = event.write(&1u64.to_ne_bytes());
        }
    }

    /// QEMU lets the guest run on before we have heard of the change, so a reply may have gone to
    /// an event that it no longer watches. An interrupt too many does no harm.
    fn replace(&self, event: Option<File>) {
        *self.0.lock().unwrap() = event;
        self.signal();
    }
}

struct Connection {
    handler: BackendReqHandler<Mutex<Backend>>,
    port: Arc<Port>,
}

impl MutEventSubscriber for Connection {
    fn init(&mut self, _: &mut EventOps) {}

    fn process(&mut self, _: Events, _: &mut EventOps) {
        if self.handler.handle_request().is_err() {
            self.port.close();
        }
    }
}

impl VhostUser {
    /// Offers the worker's device on `socket`.
    pub fn new(mut worker: Worker, socket: UnixStream) -> io::Result<Self> {
        let port = worker.port.clone();
        let backend = Arc::new(Mutex::new(Backend {
            rings: port.queues.iter().map(|_| Ring::default()).collect(),
            port: port.clone(),
            features: 0,
            memory: Arc::default(),
            regions: Vec::new(),
            new_kicks: Vec::new(),
        }));
        let requests = Events::new(&socket, EventSet::IN);
        let handler = BackendReqHandler::from_stream(socket, backend.clone());
        let events = &mut worker.events;
        let connection = events.add_subscriber(Box::new(Connection { handler, port }));
        let watched = events.event_ops(connection);
        (watched.and_then(|mut watched| watched.add(requests))).map_err(io::Error::other)?;
        Ok(Self { worker, backend })
    }

    /// Serves the device until QEMU hangs up.
    pub fn run(mut self) -> io::Result<()> {
        let Worker {
            port,
            events,
            device,
            ..
        } = &mut self.worker;
        let mut kicks = Vec::new();
        while !port.is_closed() {
            events.run().map_err(io::Error::other)?;
            for kick in self.backend.lock().unwrap().new_kicks.drain(..) {
                let watched = events.event_ops(*device);
                (watched.and_then(|mut watched| watched.add(Events::new(&kick, ON_EDGE))))
                    .map_err(io::Error::other)?;
                kicks.push(kick);
            }
        }
        Ok(())
    }
}

impl Backend {
    fn ring(&mut self, index: impl Into<u32>) -> Result<&mut Ring> {
        let ring = self.rings.get_mut(index.into() as usize);
        ring.ok_or(Error::InvalidParam)
    }

    /// Rings are given by their addresses in QEMU.
    fn translate(&self, address: u64) -> Result<u64> {
        let found = self.regions.iter().find_map(|region| {
            let offset = address.checked_sub(region.user_addr)?;
            (offset < region.memory_size).then(|| region.guest_phys_addr + offset)
        });
        found.ok_or(Error::InvalidParam)
    }
}

/// Requests that belong to protocol features, of which we offer none.
macro_rules! unoffered {
    ($($name:ident($($argument:ty),*) -> $reply:ty;)*) => {$(
        fn $name(&mut self $(, _: $argument)*) -> Result<$reply> {
            Err(Error::InvalidOperation("the feature was not offered"))
        }
    )*};
}

impl VhostUserBackendReqHandlerMut for Backend {
    fn set_owner(&mut self) -> Result<()> {
        Ok(())
    }

    fn get_features(&mut self) -> Result<u64> {
        Ok(self.port.features | VhostUserVirtioFeatures::PROTOCOL_FEATURES.bits())
    }

    /// QEMU refuses a back end that it cannot ask this.
    fn get_protocol_features(&mut self) -> Result<VhostUserProtocolFeatures> {
        Ok(VhostUserProtocolFeatures::empty())
    }

    fn set_protocol_features(&mut self, _features: u64) -> Result<()> {
        Ok(())
    }

    /// QEMU disables a file system's queue only to stop it.
    fn set_vring_enable(&mut self, _index: u32, _enable: bool) -> Result<()> {
        Ok(())
    }

    fn set_features(&mut self, features: u64) -> Result<()> {
        self.features = features;
        Ok(())
    }

    fn set_mem_table(
        &mut self,
        regions: &[VhostUserMemoryRegion],
        files: Vec<File>,
        _postcopy: Option<bool>,
    ) -> Result<Option<Vec<VhostUserMemoryRegionBase>>> {
        let mapped = regions.iter().zip(files).map(|(region, file)| {
            let base = GuestAddress(region.guest_phys_addr);
            GuestRegionMmap::new(region.mmap_region(file)?, base).ok_or(Error::InvalidParam)
        });
        let memory = GuestMemoryMmap::from_regions(mapped.collect::<Result<_>>()?);
        self.memory = Arc::new(memory.map_err(|_| Error::InvalidParam)?);
        self.regions = regions.to_vec();
        Ok(None)
    }

    fn set_vring_num(&mut self, index: u32, size: u32) -> Result<()> {
        self.ring(index)?.layout.size = size.try_into().map_err(|_| Error::InvalidParam)?;
        Ok(())
    }

    fn set_vring_addr(
        &mut self,
        index: u32,
        _flags: VhostUserVringAddrFlags,
        descriptors: u64,
        used: u64,
        available: u64,
        _log: u64,
    ) -> Result<()> {
        self.ring(index)?.layout = Layout {
            descriptors: self.translate(descriptors)?,
            available: self.translate(available)?,
            used: self.translate(used)?,
            ..self.ring(index)?.layout
        };
        Ok(())
    }

    /// A queue is never resumed, so it always starts at the beginning.
    fn set_vring_base(&mut self, _index: u32, base: u32) -> Result<()> {
        (base == 0).then_some(()).ok_or(Error::InvalidParam)
    }

    fn get_vring_base(&mut self, index: u32) -> Result<VhostUserVringState> {
        self.ring(index)?;
        self.port.queues[index as usize].stop();
        Ok(VhostUserVringState::new(index, 0))
    }

    fn set_vring_kick(&mut self, index: u8, kick: Option<File>) -> Result<()> {
        let ring = self.ring(index)?;
        let (layout, call) = (ring.layout, ring.call.clone());
        let interrupt = move || call.signal();
        let queue = &self.port.queues[usize::from(index)];
        queue.start(self.memory.clone(), layout, self.features, interrupt);
        self.new_kicks.extend(kick);
        Ok(())
    }

    fn set_vring_call(&mut self, index: u8, call: Option<File>) -> Result<()> {
        self.ring(index)?.call.replace(call);
        Ok(())
    }

    fn set_vring_err(&mut self, _index: u8, _event: Option<File>) -> Result<()> {
        Ok(())
    }

    unoffered! {
        reset_owner() -> ();
        reset_device() -> ();
        get_queue_num() -> u64;
        get_config(u32, u32, VhostUserConfigFlags) -> Vec<u8>;
        set_config(u32, &[u8], VhostUserConfigFlags) -> ();
        set_gpu_socket(GpuBackend) -> ();
        get_shared_object(VhostUserSharedMsg) -> File;
        get_inflight_fd(&VhostUserInflight) -> (VhostUserInflight, File);
        set_inflight_fd(&VhostUserInflight, File) -> ();
        get_max_mem_slots() -> u64;
        add_mem_region(&VhostUserSingleMemoryRegion, File, Option<bool>)
            -> Option<VhostUserMemoryRegionBase>;
        remove_mem_region(&VhostUserSingleMemoryRegion) -> ();
        set_device_state_fd(VhostTransferStateDirection, VhostTransferStatePhase, File)
            -> Option<File>;
        check_device_state() -> ();
        get_shmem_config() -> VhostUserShMemConfig;
        set_log_base(&VhostUserLog, File) -> ();
    }
}

#[cfg(test)]
mod tests {
    use std::io::Read;
    use std::os::fd::OwnedFd;

    use super::*;

    #[test]
    fn an_interrupt_that_went_to_the_old_event_reaches_the_new_one() {
        let call = Call::default();
        let [(_old, masked), (mut new, unmasked)] = [(); 2].map(|()| io::pipe().unwrap());
        call.replace(Some(OwnedFd::from(masked).into()));
        call.signal();
        call.replace(Some(OwnedFd::from(unmasked).into()));
        drop(call);
        let mut heard = Vec::new();
        new.read_to_end(&mut heard).unwrap();
        assert_eq!(heard, 1u64.to_ne_bytes());
    }
}
