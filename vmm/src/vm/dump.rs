//! A node's memory and registers as an ELF core, in the form that kdump gives it.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use cxlpod_memory::{Extent, PAGE_SIZE};
use kvm_bindings::{kvm_regs, kvm_sregs};

use super::paging::{self, KERNEL_TEXT};
use super::vcpu::Board;
use crate::base::error::{Context, Error, Result};

const HEADER_LEN: u64 = 64;
const SEGMENT_LEN: u64 = 56;
const LOAD: u32 = 1;
const NOTE: u32 = 4;

/// The headers and the notes have this much room. With 64 vCPUs, they take half of it.
const MEMORY_OFFSET: u64 = 64 << 10;

/// How much of the RAM the mapping of the kernel's own code can have. Modules come after it.
const KERNEL_TEXT_LEN: u64 = 512 << 20;

/// Linux keeps this note, which describes it, at the start of a page. It is at most a page long.
const KERNEL_NOTE: &[u8] = b"VMCOREINFO\0";

/// All that a dump needs of a node, so that nobody waits for the node while it is written.
pub struct Dump {
    pub(super) board: Arc<Board>,
    /// By physical address, from the RAM on.
    pub(super) memory: Vec<(u64, Extent)>,
}

impl Dump {
    /// Holds the vCPUs meanwhile.
    pub fn write(self, path: &Path) -> Result<()> {
        let (link, gate) = (&self.board.link, &self.board.machine.gate);
        let (_excuse, _turn) = (link.excuse(), self.board.dumping.lock());
        if gate.has_ended() {
            return Err(Error::Guest("the node has been stopped".into()));
        }
        gate.hold();
        let written = self.write_held(path);
        gate.release();
        written.during(format_args!("write {}", path.display()))
    }

    fn write_held(&self, path: &Path) -> io::Result<()> {
        let cpus = self.board.vcpus.iter().map(|vcpu| {
            let vcpu = vcpu.lock();
            Ok((vcpu.get_regs()?, vcpu.get_sregs()?))
        });
        let cpus = cpus.collect::<io::Result<Vec<_>>>()?;
        // Only the user can read it, and an earlier file stays until this one is whole.
        let draft = tempfile::NamedTempFile::new_in(path.parent().unwrap_or(path))?;
        fill(draft.as_file(), &cpus, &self.memory)?;
        Ok(draft.persist(path).map(drop)?)
    }
}

fn fill(file: &File, cpus: &[(kvm_regs, kvm_sregs)], memory: &[(u64, Extent)]) -> io::Result<()> {
    let all_of_memory = paging::direct_map(&cpus[0].1);
    let text_len = memory[0].1.size().min(KERNEL_TEXT_LEN);
    let mut segments = vec![segment(LOAD, MEMORY_OFFSET, KERNEL_TEXT, 0, text_len)];
    let (mut offset, mut kernel_note) = (MEMORY_OFFSET, None);
    for (address, extent) in memory {
        // What the node has never touched stays a hole in the file.
        extent.for_each_run(|at, bytes| {
            let mut pages = bytes.chunks(PAGE_SIZE as usize);
            kernel_note = kernel_note
                .take()
                .or_else(|| pages.find_map(find_kernel_note));
            file.write_all_at(bytes, offset + at)
        })?;
        segments.push(segment(
            LOAD,
            offset,
            all_of_memory + address,
            *address,
            extent.size(),
        ));
        offset += extent.size();
    }
    file.set_len(offset)?;

    let notes = (1..)
        .zip(cpus)
        .map(|(number, (general, special))| status(number, general, special));
    let notes = notes.chain(kernel_note).collect::<Vec<_>>().concat();
    let notes_offset = HEADER_LEN + (segments.len() as u64 + 1) * SEGMENT_LEN;
    segments.insert(0, segment(NOTE, notes_offset, 0, 0, notes.len() as u64));
    file.write_all_at(
        &[header(segments.len()), segments.concat(), notes].concat(),
        0,
    )
}

fn header(segments: usize) -> Vec<u8> {
    const CORE_FOR_X86_64: [u16; 4] = [4, 62, 1, 0];
    let sizes = [0, 0, HEADER_LEN, SEGMENT_LEN, segments as u64, 0, 0, 0];
    [
        b"\x7fELF\x02\x01\x01\0\0\0\0\0\0\0\0\0".to_vec(),
        CORE_FOR_X86_64.map(u16::to_le_bytes).concat(),
        [0, HEADER_LEN, 0].map(u64::to_le_bytes).concat(),
        sizes.map(|it| (it as u16).to_le_bytes()).concat(),
    ]
    .concat()
}

fn segment(kind: u32, offset: u64, address: u64, physical: u64, len: u64) -> Vec<u8> {
    const ANY_ACCESS: u64 = 7 << 32;
    let fields = [
        ANY_ACCESS | u64::from(kind),
        offset,
        address,
        physical,
        len,
        len,
        0,
    ];
    fields.map(u64::to_le_bytes).concat()
}

fn note(name: &[u8], kind: u32, contents: &[u8]) -> Vec<u8> {
    let mut note = [name.len() as u32, contents.len() as u32, kind]
        .map(u32::to_le_bytes)
        .concat();
    for part in [name, contents] {
        note.extend(part);
        note.resize(note.len().next_multiple_of(4), 0);
    }
    note
}

fn find_kernel_note(page: &[u8]) -> Option<Vec<u8>> {
    let contents = page.get(12..)?.strip_prefix(KERNEL_NOTE)?.get(1..)?;
    let len = u32::from_le_bytes(*page[4..].first_chunk()?) as usize;
    let contents = &contents[..len.min(contents.len())];
    contents
        .starts_with(b"OSRELEASE=")
        .then(|| note(KERNEL_NOTE, 0, contents))
}

/// A vCPU's `elf_prstatus`, as if it were a thread with this `number`.
fn status(number: u64, r: &kvm_regs, s: &kvm_sregs) -> Vec<u8> {
    const PROCESS_STATUS: u32 = 1;
    let [cs, ss, ds, es, fs, gs] =
        [s.cs, s.ss, s.ds, s.es, s.fs, s.gs].map(|it| it.selector.into());
    let before = [0, 0, 0, 0, number, 0, 0, 0, 0, 0, 0, 0, 0, 0];
    let registers = [
        r.r15,
        r.r14,
        r.r13,
        r.r12,
        r.rbp,
        r.rbx,
        r.r11,
        r.r10,
        r.r9,
        r.r8,
        r.rax,
        r.rcx,
        r.rdx,
        r.rsi,
        r.rdi,
        u64::MAX,
        r.rip,
        cs,
        r.rflags,
        r.rsp,
        ss,
        s.fs.base,
        s.gs.base,
        ds,
        es,
        fs,
        gs,
    ];
    let words = before.into_iter().chain(registers).chain([0]);
    note(
        b"CORE\0",
        PROCESS_STATUS,
        &Vec::from_iter(words.flat_map(u64::to_le_bytes)),
    )
}

#[cfg(test)]
mod tests {
    use cxlpod_memory::DeviceMemory;

    use super::*;

    #[test]
    fn the_notes_of_the_largest_node_fit_whatever_length_the_guest_claims() {
        let ram = DeviceMemory::volatile("test", 1 << 20).unwrap().extent();
        let mut planted = note(KERNEL_NOTE, 0, b"OSRELEASE=1");
        planted[4..8].fill(0xff);
        ram.part(0x5000, 4096).unwrap().store(&planted);
        let file = tempfile::tempfile().unwrap();
        let memory = Vec::from_iter((0..40).map(|it| (it << 32, ram.clone())));
        fill(&file, &[Default::default(); 64], &memory).unwrap();

        let word = |at| {
            let mut bytes = [0; 8];
            file.read_exact_at(&mut bytes, at).unwrap();
            u64::from_le_bytes(bytes)
        };
        let (start, len) = (word(HEADER_LEN + 8), word(HEADER_LEN + 32));
        assert_eq!(len, 64 * (20 + 336) + 4096);
        assert!(start + len <= MEMORY_OFFSET);
        assert_eq!(
            word(MEMORY_OFFSET + (39 << 20) + 0x5000 + 12).to_le_bytes(),
            *b"VMCOREIN"
        );
    }
}
