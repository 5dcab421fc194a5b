//! A byte stream between a socket and a port of the guest's virtio console.
//!
//! The device has several-port form though it has one port: only then is the port a plain
//! character device, and not a terminal that costs an interrupt per few bytes.

use std::collections::VecDeque;
use std::io::ErrorKind;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::sync::Arc;

use vm_memory::{ReadVolatile, VolatileMemoryError, WriteVolatile};

use crate::{Chain, VirtioDevice, Virtqueue};

const ID: u16 = 3;
const F_MULTIPORT: u64 = 1 << 1;

const DEVICE_READY: u16 = 0;
const DEVICE_ADD: u16 = 1;
const PORT_READY: u16 = 3;
const PORT_OPEN: u16 = 6;

/// The console. Neither direction is buffered here, so a slow reader holds up its writer.
pub struct Console {
    socket: UnixStream,
    /// A buffer of the guest's that waits for the socket to have data.
    receiving: Option<Chain>,
    /// A buffer that waits for the socket to have room, and how much of it is sent.
    sending: Option<(Chain, usize)>,
    /// Control events for the guest, each at most once.
    events: VecDeque<u16>,
    /// Until the guest opens the port, it throws away what it is sent.
    opened: bool,
}

impl Console {
    /// A console whose port 0 is connected to `socket`.
    pub fn new(socket: UnixStream) -> std::io::Result<Self> {
        socket.set_nonblocking(true)?;
        Ok(Self {
            socket,
            receiving: None,
            sending: None,
            events: VecDeque::new(),
            opened: false,
        })
    }

    fn control(&mut self, to_guest: &Virtqueue, from_guest: &Virtqueue) {
        // A message is a 32-bit port number, a 16-bit event and a 16-bit value.
        while let Some(chain) = from_guest.pop() {
            let mut event = [0xff; 2];
            let _ = chain.read_at(4, &mut event);
            let event = u16::from_le_bytes(event);
            self.opened |= event == PORT_OPEN;
            let answer = match event {
                DEVICE_READY => Some(DEVICE_ADD),
                PORT_READY => Some(PORT_OPEN),
                _ => None,
            };
            let answer = answer.filter(|answer| !self.events.contains(answer));
            self.events.extend(answer);
            from_guest.complete(chain, 0);
        }
        while let Some(&event) = self.events.front()
            && let Some(chain) = to_guest.pop()
        {
            self.events.pop_front();
            let message = (1 << 48 | u64::from(event) << 32).to_le_bytes();
            let written = chain.write_at(0, &message).map_or(0, |()| message.len());
            to_guest.complete(chain, written as u32);
        }
    }

    fn receive(&mut self, queue: &Virtqueue) {
        while let Some(chain) = self.receiving.take().or_else(|| queue.pop()) {
            let buffer = chain.writable(0..usize::MAX).into_iter().next();
            match buffer.map(|mut buffer| self.socket.read_volatile(&mut buffer)) {
                None => queue.complete(chain, 0),
                Some(Ok(len @ 1..)) => queue.complete(chain, len as u32),
                Some(_) => return self.receiving = Some(chain),
            }
        }
    }

    fn send(&mut self, queue: &Virtqueue) {
        while let Some((chain, sent)) = self.sending.take().or_else(|| Some((queue.pop()?, 0))) {
            let rest = chain.readable(sent..usize::MAX).into_iter().next();
            match rest.map(|rest| self.socket.write_volatile(&rest)) {
                Some(Ok(len)) => self.sending = Some((chain, sent + len)),
                Some(Err(VolatileMemoryError::IOError(error)))
                    if error.kind() == ErrorKind::WouldBlock =>
                {
                    return self.sending = Some((chain, sent));
                }
                // All is sent, or nobody listens any more.
                None | Some(Err(_)) => queue.complete(chain, 0),
            }
        }
    }
}

impl VirtioDevice for Console {
    fn id(&self) -> u16 {
        ID
    }

    fn features(&self) -> u64 {
        F_MULTIPORT
    }

    /// The driver fills each receiving queue with pages, so those are short.
    fn queue_sizes(&self) -> &[u16] {
        &[32, 64, 4, 4]
    }

    /// No terminal size, one port, and no emergency write.
    fn config(&self) -> Vec<u8> {
        [0u32, 1, 0].map(u32::to_le_bytes).concat()
    }

    fn wakes_on(&self) -> Option<BorrowedFd<'_>> {
        Some(self.socket.as_fd())
    }

    fn serve(&mut self, queues: &[Arc<Virtqueue>]) {
        if let [receive, transmit, control_receive, control_transmit] = queues {
            // After a reset, the buffers that we hold are the guest's again.
            self.receiving.take_if(|chain| !receive.is_current(chain));
            self.sending
                .take_if(|(chain, _)| !transmit.is_current(chain));
            self.control(control_receive, control_transmit);
            self.send(transmit);
            if self.opened {
                self.receive(receive);
            }
        }
    }
}
