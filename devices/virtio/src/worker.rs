//! A device's thread, and the handle that a transport has on it.

use std::io;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use event_manager::{EventManager, EventOps, EventSet, Events, MutEventSubscriber, SubscriberOps};
use vmm_sys_util::eventfd::{EFD_CLOEXEC, EFD_NONBLOCK, EventFd};

use crate::queue::FEATURES;
use crate::{VirtioDevice, Virtqueue};

/// Nothing is read from an eventfd to rearm it, which saves a system call per request.
pub(crate) const ON_EDGE: EventSet = EventSet::IN.union(EventSet::EDGE_TRIGGERED);

/// A device as its transport sees it.
pub struct Port {
    pub(crate) id: u16,
    pub(crate) features: u64,
    pub(crate) config: Vec<u8>,
    pub(crate) queues: Vec<Arc<Virtqueue>>,
    doorbell: EventFd,
    closed: AtomicBool,
}

impl Port {
    /// Rings for all queues at once, since looking at an idle one costs a single load.
    pub fn doorbell(&self) -> &EventFd {
        &self.doorbell
    }

    /// How many requests the device has taken.
    pub fn requests(&self) -> u64 {
        self.queues.iter().map(|queue| queue.requests()).sum()
    }

    /// Makes the worker serve the device.
    pub fn kick(&self) {
        // This fails only when the counter is full, after centuries.
        let _ = self.doorbell.write(1);
    }

    /// Stops the queues for good, and makes the worker return.
    pub fn close(&self) {
        self.closed.store(true, Ordering::SeqCst);
        self.queues.iter().for_each(|queue| queue.stop());
        self.kick();
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.closed.load(Ordering::SeqCst)
    }
}

/// The event loop of one device.
pub struct Worker {
    pub(crate) port: Arc<Port>,
    pub(crate) events: EventManager<Box<dyn MutEventSubscriber + Send>>,
    pub(crate) device: event_manager::SubscriberId,
    standby: Option<Box<Worker>>,
}

struct Subscriber {
    device: Box<dyn VirtioDevice>,
    port: Arc<Port>,
}

impl MutEventSubscriber for Subscriber {
    fn init(&mut self, _: &mut EventOps) {}

    fn process(&mut self, _: Events, _: &mut EventOps) {
        self.device.serve(&self.port.queues);
    }
}

impl Worker {
    /// Makes every system call that setting up needs, so that [`run`](Self::run) may be confined.
    pub fn new(device: Box<dyn VirtioDevice>) -> io::Result<Self> {
        let sizes = device.queue_sizes().iter();
        let port = Arc::new(Port {
            id: device.id(),
            features: device.features() | FEATURES,
            config: device.config(),
            queues: sizes.map(|&size| Arc::new(Virtqueue::new(size))).collect(),
            doorbell: EventFd::new(EFD_NONBLOCK | EFD_CLOEXEC)?,
            closed: AtomicBool::new(false),
        });
        let standby = device.standby();
        let mut worker = Self::on(port.clone(), device)?;
        let standby = standby.map(|device| Self::on(port, device));
        worker.standby = standby.transpose()?.map(Box::new);
        Ok(worker)
    }

    fn on(port: Arc<Port>, device: Box<dyn VirtioDevice>) -> io::Result<Self> {
        let own = device.wakes_on().map(|fd| fd.as_raw_fd());
        let mut events =
            EventManager::<Box<dyn MutEventSubscriber + Send>>::new().map_err(io::Error::other)?;
        let device = events.add_subscriber(Box::new(Subscriber {
            device,
            port: port.clone(),
        }));
        let mut watched = events.event_ops(device).map_err(io::Error::other)?;
        // A kick wakes one thread: the first to have been added here, of those that are asleep.
        let doorbell = Events::new(&port.doorbell, ON_EDGE | EventSet::EXCLUSIVE);
        let own = own.map(|fd| Events::new_raw(fd, ON_EDGE | EventSet::OUT));
        for source in [doorbell].into_iter().chain(own) {
            watched.add(source).map_err(io::Error::other)?;
        }
        Ok(Self {
            port,
            events,
            device,
            standby: None,
        })
    }

    /// The event loop of the device's [standby](VirtioDevice::standby), which needs its own thread.
    pub fn take_standby(&mut self) -> Option<Self> {
        self.standby.take().map(|worker| *worker)
    }

    /// The handle for a transport.
    pub fn port(&self) -> &Arc<Port> {
        &self.port
    }

    /// Serves the device until its port is [closed](Port::close).
    pub fn run(mut self) -> io::Result<()> {
        while !self.port.is_closed() {
            self.events.run().map_err(io::Error::other)?;
        }
        // For the device's other thread.
        self.port.kick();
        Ok(())
    }
}
