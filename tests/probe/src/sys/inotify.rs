//! Watching files and folders.

use std::collections::VecDeque;
use std::fs::File;
use std::io::Read;
use std::os::fd::{AsRawFd, FromRawFd};
use std::time::Duration;

use super::{c_string, result};

pub struct Inotify {
    file: File,
    queue: VecDeque<Event>,
}

pub struct Event {
    pub watch: i32,
    pub mask: u32,
    pub cookie: u32,
    pub name: String,
}

impl Inotify {
    pub fn new() -> Self {
        // SAFETY: the call takes no pointer.
        let fd = result(unsafe { libc::inotify_init1(libc::IN_CLOEXEC) }).expect("inotify_init");
        Self {
            // SAFETY: the descriptor is new, and nothing else owns it.
            file: unsafe { File::from_raw_fd(fd as i32) },
            queue: VecDeque::new(),
        }
    }

    #[track_caller]
    pub fn watch(&self, name: &str, mask: u32) -> i32 {
        let (fd, name) = (self.file.as_raw_fd(), c_string(name));
        // SAFETY: the name is terminated.
        let watch = unsafe { libc::inotify_add_watch(fd, name.as_ptr(), mask) };
        result(watch).expect("inotify_add_watch") as i32
    }

    /// The next event, if it comes within `limit`.
    pub fn next(&mut self, limit: Duration) -> Option<Event> {
        if self.queue.is_empty() && self.becomes_readable(limit) {
            self.read();
        }
        self.queue.pop_front()
    }

    fn becomes_readable(&self, limit: Duration) -> bool {
        let mut wanted = libc::pollfd {
            fd: self.file.as_raw_fd(),
            events: libc::POLLIN,
            revents: 0,
        };
        // SAFETY: the one element outlives the call.
        result(unsafe { libc::poll(&mut wanted, 1, limit.as_millis() as i32) }).expect("poll") == 1
    }

    fn read(&mut self) {
        let mut bytes = [0; crate::PAGE];
        let len = self.file.read(&mut bytes).expect("read events");
        let mut rest = &bytes[..len];
        while let Some((header, tail)) = rest.split_first_chunk::<16>() {
            let word = |index: usize| u32::from_ne_bytes(header.as_chunks().0[index]);
            let (name, tail) = tail.split_at(word(3) as usize);
            self.queue.push_back(Event {
                watch: word(0) as i32,
                mask: word(1),
                cookie: word(2),
                name: String::from_utf8_lossy(name).replace('\0', ""),
            });
            rest = tail;
        }
    }
}
