//! An ELF file of a node, mapped into memory.

use std::fs::{File, Metadata};
use std::io;
use std::ops::Deref;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use gimli::{LittleEndian, SectionId};
use memmap2::Mmap;
use object::read::elf::ElfFile64;
use object::{
    CompressionFormat, Object, ObjectKind, ObjectSection, ObjectSymbol, RelocationTarget,
    SectionKind,
};

/// A compressed section that claims to hold more is taken to be missing.
const MAX_UNPACKED: u64 = 1 << 30;

/// Maps a path in a node to one that this process can open.
pub type Locate = dyn Fn(&Path) -> Option<PathBuf> + Send;
pub type Reader = gimli::EndianReader<LittleEndian, Bytes>;
pub type Parsed<'a> = ElfFile64<'a, object::LittleEndian>;

/// Opens nothing but a regular file, and never waits for the other end of a pipe.
pub fn open_regular(path: &Path) -> io::Result<File> {
    let regular = |metadata: Metadata| match metadata.is_file() {
        true => Ok(()),
        false => Err(io::Error::other("it is not a regular file")),
    };
    // Opening a device can have effects, so look first. The path can change, so look again.
    regular(path.metadata()?)?;
    let flags = libc::O_NONBLOCK | libc::O_NOCTTY;
    let file = File::options().read(true).custom_flags(flags).open(path)?;
    regular(file.metadata()?)?;
    Ok(file)
}

pub struct Elf {
    map: Arc<Mmap>,
    located: PathBuf,
    version: Version,
}

/// The inode, the size, and the time of the last write.
type Version = (u64, u64, i64, i64);

fn version(it: &Metadata) -> Version {
    (it.ino(), it.len(), it.mtime(), it.mtime_nsec())
}

impl Elf {
    pub fn open(path: &Path, locate: &Locate) -> Option<Self> {
        let located = locate(path)?;
        let file = open_regular(&located).ok()?;
        let version = version(&file.metadata().ok()?);
        // SAFETY: The map is only read, by parsers that check each bound against its fixed length.
        // It must not change while they run. Each use of a kept map follows `is_unchanged`, and
        // Linux refuses writes to a program that runs. That leaves a file that is cut short in the
        // middle of one lookup, which raises SIGBUS.
        let map = Arc::new(unsafe { Mmap::map(&file) }.ok()?);
        Some(Self {
            map,
            located,
            version,
        })
    }

    /// Whether the map may still be read. A file that is gone keeps its bytes.
    pub fn is_unchanged(&self) -> bool {
        match self.located.metadata() {
            Ok(now) => version(&now) == self.version,
            Err(error) => error.kind() == io::ErrorKind::NotFound,
        }
    }

    pub fn bytes(&self) -> &[u8] {
        &self.map
    }

    pub fn parse(&self) -> Option<Parsed<'_>> {
        Parsed::parse(self.bytes()).ok()
    }

    pub fn has_dwarf(&self) -> bool {
        self.parse()
            .is_some_and(|it| section(&it, SectionId::DebugInfo).is_some())
    }

    /// The sections that name functions and lines. One that cannot be read is empty.
    pub fn dwarf(&self) -> Option<gimli::Dwarf<Reader>> {
        let parsed = self.parse()?;
        let empty = || Reader::new(Bytes::Unpacked(Arc::default()), LittleEndian);
        gimli::Dwarf::load(|id| Ok::<_, ()>(self.reader(&parsed, id).unwrap_or_else(empty))).ok()
    }

    fn reader(&self, parsed: &Parsed, id: SectionId) -> Option<Reader> {
        use SectionId::{DebugLoc, DebugLocLists, DebugMacinfo, DebugMacro, DebugTypes};
        if matches!(
            id,
            DebugLoc | DebugLocLists | DebugMacinfo | DebugMacro | DebugTypes
        ) {
            return None;
        }
        let range = section(parsed, id)?;
        let data = range.data(self.bytes()).ok()?;
        let is_linked = parsed.kind() != ObjectKind::Relocatable;
        if range.format == CompressionFormat::None && is_linked {
            let start = range.offset as usize;
            let whole = Reader::new(Bytes::Mapped(self.map.clone()), LittleEndian);
            return Some(whole.range(start..start + data.data.len()));
        }
        let data = (range.uncompressed_size <= MAX_UNPACKED).then_some(data)?;
        let mut unpacked = data.decompress().ok()?.into_owned();
        if !is_linked {
            relocate(parsed, id, &mut unpacked)?;
        }
        Some(Reader::new(Bytes::Unpacked(unpacked.into()), LittleEndian))
    }
}

/// The sections of a kernel module all start at 0, so each with code gets 4 GiB of its own.
pub fn address_of<'a>(parsed: &Parsed, symbol: &impl ObjectSymbol<'a>) -> u64 {
    let section = symbol
        .section_index()
        .and_then(|it| parsed.section_by_index(it).ok());
    let is_unplaced = parsed.kind() == ObjectKind::Relocatable;
    let code = section.filter(|it| is_unplaced && it.kind() == SectionKind::Text);
    symbol
        .address()
        .wrapping_add(code.map_or(0, |it| (it.index().0 as u64) << 32))
}

fn relocate(parsed: &Parsed, id: SectionId, bytes: &mut [u8]) -> Option<()> {
    for (at, relocation) in parsed.section_by_name(id.name())?.relocations() {
        if let RelocationTarget::Symbol(symbol) = relocation.target() {
            let target = address_of(parsed, &parsed.symbol_by_index(symbol).ok()?);
            let value = target
                .wrapping_add_signed(relocation.addend())
                .to_le_bytes();
            let value = value.get(..usize::from(relocation.size() / 8))?;
            bytes
                .get_mut(at as usize..)?
                .get_mut(..value.len())?
                .copy_from_slice(value);
        }
    }
    Some(())
}

/// Old linkers tell of compression by the section's name.
fn section(parsed: &Parsed, id: SectionId) -> Option<object::CompressedFileRange> {
    let old_name = || id.name().replacen('.', ".z", 1);
    let section =
        (parsed.section_by_name(id.name())).or_else(|| parsed.section_by_name(&old_name()));
    section?
        .compressed_file_range()
        .ok()
        .filter(|it| it.compressed_size > 0)
}

/// What keeps a section's bytes alive.
#[derive(Clone, Debug)]
pub enum Bytes {
    Mapped(Arc<Mmap>),
    Unpacked(Arc<Vec<u8>>),
}

impl Deref for Bytes {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match self {
            Self::Mapped(map) => map,
            Self::Unpacked(bytes) => bytes,
        }
    }
}

// SAFETY: The bytes are behind an `Arc` that is never changed, so they stay put when this moves.
unsafe impl gimli::StableDeref for Bytes {}
// SAFETY: A clone shares that `Arc`, and so has the same bytes at the same address.
unsafe impl gimli::CloneStableDeref for Bytes {}
