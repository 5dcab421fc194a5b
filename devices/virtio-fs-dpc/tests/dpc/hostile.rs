//! Two nodes send whatever the input says, and a third must not suffer. Also a fuzz target.

use std::fs;

use arbitrary::{Result, Unstructured};
use cxlpod_virtio_fs_dpc::dpc::{Migration, Policy, Usage};
use fuse_abi::os::fuse_opcode::FUSE_FORGET;
use zerocopy::IntoBytes;

use crate::pod::*;
use crate::proto::{self, *};

/// Panics if the requests that `input` stands for do any harm beyond the file that all share.
pub fn check(input: &[u8]) {
    let dirty_local = input.len() % 2 == 1;
    let (mut pod, shared) = Pod::sharing_under(
        Policy {
            relaxed: true,
            dirty_local,
            migration: Migration::Always,
            ..Policy::default()
        },
        &[1; 2 * PAGE + 100],
    );
    fs::write(pod.path("private"), "old").unwrap();
    let private = pod.open(C, "private");
    let page = pod.cache(private, 0, C, &[]);
    pod.store(page, 0, b"new");

    let mut attacker = Attacker {
        input: Unstructured::new(input),
        files: [shared, private, 1, 0, u64::MAX],
    };
    while !attacker.input.is_empty() && attacker.step(&mut pod).is_ok() {
        pod.obey(C);
    }

    assert_eq!(pod.sizes(private)[C], 3);
    pod.tell(C, EVICT, 0, &[page | DIRTY]);
    assert!(pod.obey(C).contains(&Notice::Freed(vec![page])));
    assert_eq!(pod.stored("private"), b"new");
    assert_eq!(pod.load(frame(C, 1)), [0; PAGE]);

    // Once they are stopped, they have no hold on the shared file either.
    pod.crash(A);
    pod.crash(B);
    pod.obey(C);
    assert_eq!(pod.dpc.counters().usage, [Usage::default(); 3]);
    let truncate = pod.send(C, TRUNCATE, shared, &wide(0));
    pod.obey(C);
    assert_eq!(pod.reply(truncate), Some(DONE));
    let page = pod.cache(shared, 0, C, &[]);
    assert_eq!(pod.load(page), [0; PAGE]);
}

/// Makes up requests. Most are nearly right, so that they get past the first checks.
struct Attacker<'a> {
    input: Unstructured<'a>,
    files: [u64; 5],
}

impl Attacker<'_> {
    fn step(&mut self, pod: &mut Pod) -> Result<()> {
        let node = *self.input.choose(&[A, B])?;
        if self.rarely()? {
            pod.obey(node);
        }
        if self.rarely()? {
            pod.dpc.tick();
        }
        if self.rarely()? {
            let word = self.size()? | u64::from(self.number(3)?) << 62;
            pod.set_word(node, cells(self.files[0]) + 8, word);
        }
        let request = self.request(node)?;
        let room = match self.rarely()? {
            true => self.input.int_in_range(0..=40)?,
            false => 2 * PAGE,
        };
        // The urgent queue is never left with parked requests, for `obey` needs it.
        let driver = &mut pod.node(node).drivers[REQUESTS];
        if driver.is_full() {
            driver.reset(0);
        }
        driver.send(&request, room);
        pod.kick(node);
        while let Some(reply) = pod.node(node).drivers[REQUESTS].receive() {
            assert!(reply.is_empty() || proto::reply(&reply).0 == 0);
        }
        Ok(())
    }

    fn request(&mut self, node: usize) -> Result<Vec<u8>> {
        let opcode = match self.input.int_in_range(MOUNT..=CHECK_SPACE + 14)? {
            opcode if opcode <= CHECK_SPACE + 1 => opcode,
            _ if self.rarely()? => FUSE_FORGET as u32,
            _ => *self.input.choose(&[ATTACH, READ, READ, EVICT])?,
        };
        let file = match self.rarely()? {
            true => *self.input.choose(&self.files)?,
            false => self.files[0],
        };
        let args = self.arguments(node, opcode)?;
        let mut request = request(0, opcode, file, args.as_bytes());
        if self.rarely()? {
            request[..4].copy_from_slice(self.number(100)?.as_bytes());
        }
        if self.rarely()? {
            request.truncate(self.input.choose_index(request.len())?);
        }
        Ok(request)
    }

    fn arguments(&mut self, node: usize, opcode: u32) -> Result<Vec<u32>> {
        let mut words = Vec::new();
        match opcode {
            MOUNT | ATTACH => {
                let cells = [cells(self.files[0]), self.size()?][usize::from(self.rarely()?)];
                words.extend([wide(self.size()? & !3), wide(1), wide(cells)].concat());
            }
            LEASE => words.extend([self.number(3)?, self.number(3)?, self.number(3)?]),
            USED => {
                words.extend(wide(*self.input.choose(&self.files)?));
                words.extend([self.number(3)?, self.number(3)?]);
                return Ok(words);
            }
            MERGE => {
                for _ in 0..self.input.int_in_range(0..=2)? {
                    let range = self.number(4)?.wrapping_mul(1024) ^ self.number(5)? << 26;
                    words.extend([self.number(3)?, self.frame(node, READ)?, range]);
                }
                return Ok(words);
            }
            READ | CLAIM => words.extend([self.number(3)?, self.number(3)?]),
            WRITE => words.extend([self.number(3)?, self.size()? as u32, self.number(1)?]),
            EXTEND | TRUNCATE => words.extend(wide(self.size()?)),
            // A long one would fill the disk, as it may.
            ALLOCATE => {
                let (offset, len) = (self.size()?, self.input.arbitrary::<u16>()?);
                let mode = *self.input.choose(&[0, 1, 3, 8, 16, 17])?;
                words.extend([wide(offset), wide(len.into()), [mode, 0]].concat());
            }
            // The levels in between only wait for the disk.
            SYNC => words.push(*self.input.choose(&[0, 3])?),
            ACK => words.push(self.number(8)?),
            SET_LOCK | TEST_LOCK => {
                words.extend([[0; 2], wide(self.size()?), wide(self.size()?)].concat());
            }
            _ => {}
        }
        if matches!(opcode, READ | CLAIM | WRITE | LEASE | WRITE_BACK..=BUSY) {
            for _ in 0..self.input.int_in_range(0..=2)? {
                words.push(self.frame(node, opcode)?);
            }
        } else {
            words.extend([self.number(2)?, self.number(1)?, 0, 0]);
        }
        Ok(words)
    }

    fn frame(&mut self, sender: usize, opcode: u32) -> Result<u32> {
        let node = match opcode {
            _ if self.rarely()? => C,
            RELEASE | BUSY => A + B - sender,
            _ => sender,
        };
        let dirty = (EVICT..=BUSY).contains(&opcode) && self.input.arbitrary()?;
        Ok(frame(node, 0).wrapping_add(self.number(2)?) | if dirty { DIRTY } else { 0 })
    }

    fn size(&mut self) -> Result<u64> {
        match self.rarely()? {
            true => self
                .input
                .choose(&[1 << 32, (1 << 44) - 4096, 1 << 44, u64::MAX])
                .copied(),
            false => Ok(u64::from(self.number(12)?) * 1024),
        }
    }

    fn number(&mut self, usual_max: u32) -> Result<u32> {
        match self.rarely()? {
            true => Ok(self.input.arbitrary::<u32>()? | *self.input.choose(&[0, !1])?),
            false => self.input.int_in_range(0..=usual_max),
        }
    }

    fn rarely(&mut self) -> Result<bool> {
        Ok(self.input.arbitrary::<u8>()? >= 240)
    }
}
