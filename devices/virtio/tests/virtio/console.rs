//! The console between a driver and a socket.

use std::io::{ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;

use cxlpod_virtio::testing::Driver;
use cxlpod_virtio::{Console, VirtioDevice};

const RECEIVE: usize = 0;
const TRANSMIT: usize = 1;
const CONTROL_RECEIVE: usize = 2;
const CONTROL_TRANSMIT: usize = 3;

const DEVICE_READY: u8 = 0;
const DEVICE_ADD: u8 = 1;
const PORT_READY: u8 = 3;
const PORT_OPEN: u8 = 6;

/// A control message for port 0, with the value 1.
fn control(event: u8) -> Vec<u8> {
    vec![0, 0, 0, 0, event, 0, 1, 0]
}

struct Guest {
    console: Console,
    drivers: [Driver; 4],
}

impl Guest {
    /// A guest, and the host's end of its console.
    fn new() -> (Self, UnixStream) {
        let (near, host) = UnixStream::pair().unwrap();
        host.set_nonblocking(true).unwrap();
        let (console, drivers) = (Console::new(near).unwrap(), Default::default());
        (Self { console, drivers }, host)
    }

    /// Serves the console, and takes the next buffer that it has completed in `queue`.
    fn poll(&mut self, queue: usize) -> Option<Vec<u8>> {
        let queues = self.drivers.each_ref().map(|driver| driver.queue().clone());
        self.console.serve(&queues);
        self.drivers[queue].receive()
    }

    fn offer(&mut self, queue: usize, data: &[u8], room: usize) -> Option<Vec<u8>> {
        self.drivers[queue].send(data, room);
        self.poll(queue)
    }

    fn announce(&mut self, event: u8) {
        assert!(self.offer(CONTROL_TRANSMIT, &control(event), 0).is_some());
    }
}

#[test]
fn each_step_of_the_handshake_is_answered_once_however_often_it_is_sent() {
    let (mut guest, _host) = Guest::new();
    assert!(guest.offer(CONTROL_TRANSMIT, &[0; 5], 0).is_some());
    for event in [DEVICE_READY, DEVICE_READY, PORT_READY, 99, PORT_READY] {
        guest.announce(event);
    }
    let answers = [(); 3].map(|()| guest.offer(CONTROL_RECEIVE, &[], 8));
    assert_eq!(
        answers,
        [Some(control(DEVICE_ADD)), Some(control(PORT_OPEN)), None]
    );
}

#[test]
fn input_waits_until_the_port_is_open_and_has_buffers() {
    let (mut guest, mut host) = Guest::new();
    host.write_all(b"hello").unwrap();
    assert_eq!(guest.offer(RECEIVE, &[], 3), None);
    guest.announce(PORT_OPEN);
    assert_eq!(guest.poll(RECEIVE).unwrap(), b"hel");
    assert_eq!(guest.offer(RECEIVE, &[], 3).unwrap(), b"lo");

    assert_eq!(guest.offer(RECEIVE, &[], 3), None);
    host.write_all(b"!").unwrap();
    assert_eq!(guest.poll(RECEIVE).unwrap(), b"!");
}

/// More than a socket holds.
fn flood() -> Vec<u8> {
    (0..2 << 20).map(|at| (at % 251) as u8).collect()
}

/// Appends what the socket has to `data`, and returns whether that was anything.
fn drain(host: &mut UnixStream, data: &mut Vec<u8>) -> bool {
    let before = data.len();
    assert_eq!(
        host.read_to_end(data).unwrap_err().kind(),
        ErrorKind::WouldBlock
    );
    data.len() > before
}

#[test]
fn a_slow_reader_holds_up_the_guest_and_loses_nothing() {
    let (mut guest, mut host) = Guest::new();
    let (mut completed, mut data) = (guest.offer(TRANSMIT, &flood(), 0), Vec::new());
    assert_eq!(completed, None);
    while drain(&mut host, &mut data) {
        completed = completed.or(guest.poll(TRANSMIT));
    }
    assert!(completed.is_some() && data == flood());
}

#[test]
fn output_is_dropped_once_nobody_listens() {
    let (mut guest, host) = Guest::new();
    drop(host);
    assert_eq!(guest.offer(TRANSMIT, b"lost", 0), Some(vec![]));
}

#[test]
fn buffers_from_before_a_reset_are_left_alone() {
    let (mut guest, mut host) = Guest::new();
    guest.announce(PORT_OPEN);
    assert_eq!(guest.offer(RECEIVE, &[], 8), None);
    assert_eq!(guest.offer(TRANSMIT, &flood(), 0), None);
    drain(&mut host, &mut Vec::new());
    guest.drivers.iter_mut().for_each(|driver| driver.reset(0));

    host.write_all(b"hello").unwrap();
    guest.announce(PORT_OPEN);
    assert_eq!(guest.offer(RECEIVE, &[], 8), Some(b"hello".into()));
    assert!(!drain(&mut host, &mut Vec::new()));
}
