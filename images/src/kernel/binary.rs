//! The kernel's own file. A bzImage is unpacked here, once, and not by each node at each boot.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::Path;

use cxlpod_compression::is_gzip;

use crate::compression;

/// More than any kernel has, apart from debugging information at its end.
const MAX_KERNEL: u64 = 512 << 20;

/// 64 bits, little-endian.
const ELF: &[u8] = b"\x7fELF\x02\x01";
const ELF_MACHINE: usize = 18;
const X86_64: &[u8] = &[62, 0];

// Offsets in a bzImage, from the x86 boot protocol.
const SETUP_SECTORS: usize = 0x1f1;
const SIGNATURE: usize = 0x202;
const PAYLOAD_OFFSET: usize = 0x248;
const PAYLOAD_LENGTH: usize = 0x24c;
const HEADER_END: u64 = 0x250;

fn start_of(file: &Path, len: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(file)?.take(len).read_to_end(&mut bytes)?;
    Ok(bytes)
}

fn has_at(bytes: &[u8], offset: usize, wanted: &[u8]) -> bool {
    bytes.get(offset..).is_some_and(|it| it.starts_with(wanted))
}

fn is_x86_elf(bytes: &[u8]) -> bool {
    bytes.starts_with(ELF) && has_at(bytes, ELF_MACHINE, X86_64)
}

/// Whether `file` is a vmlinux, as opposed to a bzImage.
pub(super) fn is_elf(file: &Path) -> io::Result<bool> {
    match start_of(file, HEADER_END)? {
        start if is_x86_elf(&start) => Ok(true),
        start if has_at(&start, SIGNATURE, b"HdrS") => Ok(false),
        _ => Err(io::Error::other(
            "it is neither a vmlinux nor a bzImage for x86-64",
        )),
    }
}

/// The vmlinux inside a bzImage. `scratch` is a name for a temporary file.
pub(super) fn extract(bzimage: &Path, scratch: &Path) -> io::Result<Vec<u8>> {
    let image = start_of(bzimage, MAX_KERNEL)?;
    let payload = payload(&image).ok_or_else(|| io::Error::other("it is truncated"))?;
    fs::write(scratch, payload)?;
    let elf = compression::read(scratch, MAX_KERNEL)?;
    match is_x86_elf(&elf) {
        true => Ok(elf),
        false => Err(io::Error::other("it holds no kernel for x86-64")),
    }
}

fn payload(image: &[u8]) -> Option<&[u8]> {
    let word = |at: usize| Some(u32::from_le_bytes(*image.get(at..)?.first_chunk()?) as usize);
    let start = (usize::from(*image.get(SETUP_SECTORS)?) + 1) * 512 + word(PAYLOAD_OFFSET)?;
    let payload = image.get(start..start + word(PAYLOAD_LENGTH)?)?;
    // It ends with its plain size, which only in gzip is part of the format.
    match is_gzip(payload) {
        true => Some(payload),
        false => Some(payload.split_last_chunk::<4>()?.0),
    }
}

/// What `uname -r` says, from the kernel's banner.
pub(super) fn release(vmlinux: &Path) -> io::Result<String> {
    const BANNER: &[u8] = b"Linux version ";
    let bytes = start_of(vmlinux, MAX_KERNEL / 4)?;
    let is_part = |byte: &&u8| byte.is_ascii_graphic() && **byte != b'/';
    let release = (0..bytes.len()).find_map(|at| {
        let rest = bytes[at..].strip_prefix(BANNER)?;
        let name = rest.iter().take(64).take_while(is_part);
        (rest.first()?.is_ascii_digit()).then(|| name.copied().map(char::from).collect())
    });
    release.ok_or_else(|| io::Error::other("it is not Linux, or is truncated"))
}
