//! A GDB server for one node. Each vCPU is a thread, and all stop together.

mod breakpoints;
mod registers;
mod target;

use std::io::{self, BufReader, Read, Write};
use std::net::Shutdown;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::thread::JoinHandle;

use cxlpod_images::Symbols;
use gdbstub::common::Signal;
use gdbstub::conn::{Connection, ConnectionExt};
use gdbstub::stub::run_blocking::{BlockingEventLoop, Event, WaitForStopReasonError};
use gdbstub::stub::{GdbStub, MultiThreadStopReason};

use super::vcpu::Board;
use crate::base::error::{Context, Result};
use crate::base::event::{self, SLOW_TICK};
use crate::base::panics;
use crate::base::threads::Kind;
pub use breakpoints::stop_at_breakpoint;
use target::Debugged;

/// Larger packets make a round trip through the carrier worth its time.
const MAX_PACKET: usize = 16 << 10;

/// One debugger's connection. However it ends, the node goes on, with no breakpoint left in it.
pub struct Session {
    socket: UnixStream,
    thread: Option<JoinHandle<()>>,
}

impl Session {
    pub fn start(
        name: String,
        board: Arc<Board>,
        symbols: Arc<Symbols>,
        socket: UnixStream,
    ) -> Result<Self> {
        let theirs = socket.try_clone().during("serve a debugger")?;
        let thread = Kind::Debugger.spawn(name, move || {
            let outcome = panics::catch(|| serve(&board, &symbols, &theirs));
            tracing::debug!(?outcome, "a debugger has gone");
            let _ = theirs.shutdown(Shutdown::Both);
        });
        Ok(Self {
            socket,
            thread: Some(thread?),
        })
    }

    /// Whether either side has hung up.
    pub fn is_over(&self) -> bool {
        let mut fds = [rustix::event::PollFd::new(
            &self.socket,
            rustix::event::PollFlags::RDHUP,
        )];
        rustix::event::poll(&mut fds, Some(&Default::default())) == Ok(1)
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        let _ = self.socket.shutdown(Shutdown::Both);
        // Its panics are caught.
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

fn serve(board: &Board, symbols: &Symbols, socket: &UnixStream) -> Result<(), String> {
    let wire = Wire {
        input: BufReader::new(socket),
        output: Vec::new(),
    };
    // A buffer of the crate's own would grow with a packet that never ends.
    let mut buffer = vec![0; MAX_PACKET];
    let stub = GdbStub::builder(wire)
        .with_packet_buffer(&mut buffer)
        .build();
    let stub = stub.map_err(|error| error.to_string())?;
    // `kill` only ends the session too.
    let outcome = stub.run_blocking::<Debugged<'_>>(&mut Debugged::stop(board, symbols));
    outcome.map(drop).map_err(|error| error.to_string())
}

/// The crate would make a system call for each byte.
pub struct Wire<'a> {
    input: BufReader<&'a UnixStream>,
    output: Vec<u8>,
}

impl Connection for Wire<'_> {
    type Error = io::Error;

    fn write(&mut self, byte: u8) -> io::Result<()> {
        self.output.push(byte);
        match self.output.len() < 4 * MAX_PACKET {
            true => Ok(()),
            false => self.flush(),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Write::write_all(self.input.get_mut(), &std::mem::take(&mut self.output))
    }
}

impl ConnectionExt for Wire<'_> {
    fn read(&mut self) -> io::Result<u8> {
        // An acknowledgement may be all that has been written.
        self.flush()?;
        let mut byte = [0];
        self.input.read_exact(&mut byte).map(|()| byte[0])
    }

    fn peek(&mut self) -> io::Result<Option<u8>> {
        Ok(self.input.buffer().first().copied())
    }
}

type Stop = MultiThreadStopReason<u64>;

impl<'a> BlockingEventLoop for Debugged<'a> {
    type Target = Self;
    type Connection = Wire<'a>;
    type StopReason = Stop;

    fn wait_for_stop_reason(
        target: &mut Self,
        wire: &mut Wire<'a>,
    ) -> Result<Event<Stop>, WaitForStopReasonError<io::Error, io::Error>> {
        wire.flush().map_err(WaitForStopReasonError::Connection)?;
        let (board, socket) = (target.board, *wire.input.get_ref());
        let (input, trapped) = (Some(socket.as_fd()), board.machine.gate.trapped.source());
        loop {
            if board.link.has_ended() {
                return Ok(Event::TargetStopped(Stop::Terminated(Signal::SIGKILL)));
            } else if board.machine.gate.has_trap() {
                return Ok(Event::TargetStopped(target.hold()));
            } else if !wire.input.buffer().is_empty() || event::wait(&[input], Default::default()) {
                let byte = wire.read().map_err(WaitForStopReasonError::Connection)?;
                return Ok(Event::IncomingData(byte));
            }
            event::wait(&[input, trapped], SLOW_TICK);
        }
    }

    fn on_interrupt(target: &mut Self) -> io::Result<Option<Stop>> {
        Ok(Some(target.hold()))
    }
}
