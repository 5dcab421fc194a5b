//! One read or write through each of the kernel's two asynchronous interfaces.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::{io, ptr};

use ::io_uring::{IoUring, opcode, types};

use super::result;

pub enum Transfer<'a> {
    Read(&'a mut [u8]),
    Write(&'a [u8]),
}

pub fn io_uring(file: &File, offset: usize, transfer: Transfer) -> io::Result<usize> {
    let (fd, offset) = (types::Fd(file.as_raw_fd()), offset as u64);
    let request = match transfer {
        Transfer::Read(to) => opcode::Read::new(fd, to.as_mut_ptr(), to.len() as u32)
            .offset(offset)
            .build(),
        Transfer::Write(from) => opcode::Write::new(fd, from.as_ptr(), from.len() as u32)
            .offset(offset)
            .build(),
    };
    let mut ring = IoUring::new(1)?;
    // SAFETY: the buffer is borrowed until the request completes, or a panic ends the process.
    unsafe { ring.submission().push(&request) }.expect("a new ring has room");
    ring.submit_and_wait(1).expect("io_uring_enter");
    let completion = ring.completion().next().expect("a completion");
    outcome(completion.result().into())
}

/// The kernel's `struct iocb`.
#[repr(C)]
#[derive(Default)]
struct AioRequest {
    tags: [u64; 2],
    opcode: u16,
    priority: i16,
    fd: i32,
    buffer: usize,
    len: usize,
    offset: usize,
    options: [u64; 2],
}

/// The kernel's `struct io_event`.
#[repr(C)]
#[derive(Default)]
struct AioEvent {
    tags: [u64; 2],
    result: i64,
    second_result: i64,
}

pub fn aio(file: &File, offset: usize, transfer: Transfer) -> io::Result<usize> {
    const PREAD: u16 = 0;
    const PWRITE: u16 = 1;
    let (opcode, buffer, len) = match transfer {
        Transfer::Read(to) => (PREAD, to.as_mut_ptr().expose_provenance(), to.len()),
        Transfer::Write(from) => (PWRITE, from.as_ptr().expose_provenance(), from.len()),
    };
    let fd = file.as_raw_fd();
    let mut request = AioRequest {
        opcode,
        fd,
        buffer,
        len,
        offset,
        ..Default::default()
    };
    let (requests, mut event) = ([&raw mut request], AioEvent::default());
    let (mut context, one, forever) = (0usize, 1usize, ptr::null::<libc::timespec>());

    // SAFETY: the structures have the kernel's layout. They and the buffer outlive `io_destroy`,
    // which waits for the request.
    unsafe {
        result(libc::syscall(libc::SYS_io_setup, one, &raw mut context))?;
        let done = result(libc::syscall(
            libc::SYS_io_submit,
            context,
            one,
            requests.as_ptr(),
        ))
        .and_then(|_| {
            result(libc::syscall(
                libc::SYS_io_getevents,
                context,
                one,
                one,
                &raw mut event,
                forever,
            ))
        });
        libc::syscall(libc::SYS_io_destroy, context);
        done?;
    }
    outcome(event.result)
}

/// A completion holds a count, or a negated `errno`.
fn outcome(value: i64) -> io::Result<usize> {
    usize::try_from(value).map_err(|_| io::Error::from_raw_os_error(-value as i32))
}
