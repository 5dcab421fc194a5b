//! The functions and source lines of one program or library.

use std::cell::OnceCell;
use std::ops::Range;
use std::path::{Component, Path, PathBuf};

use cxlpod_coherence::Instruction;
use object::{Object, ObjectSegment, ObjectSymbol, ObjectSymbolTable, SymbolIndex, SymbolKind};

use crate::debug_file;
use crate::elf::{Elf, Locate, Reader};
use crate::place::Frame;
use crate::words::printable;

/// The most inlined calls that are told of at one address.
const MAX_INLINED: usize = 64;

pub struct Binary {
    elf: Elf,
    path: PathBuf,
    /// Most files are opened only to see whether they have an instruction.
    debug: OnceCell<DebugInfo>,
    /// Only needed where there is no debug information.
    functions: OnceCell<Vec<Function>>,
}

struct DebugInfo {
    separate: Option<Elf>,
    supplement: Option<Elf>,
    lines: Option<addr2line::Context<Reader>>,
}

/// An entry of a symbol table.
struct Function {
    addresses: Range<u64>,
    index: SymbolIndex,
}

impl Binary {
    pub fn open(path: &Path, locate: &Locate) -> Option<Self> {
        Some(Self {
            elf: Elf::open(path, locate)?,
            path: path.to_owned(),
            debug: OnceCell::new(),
            functions: OnceCell::new(),
        })
    }

    /// If not, nothing else may be asked of it.
    pub fn is_unchanged(&self) -> bool {
        let others = self.debug.get().into_iter();
        let mut others = others.flat_map(|it| it.separate.iter().chain(&it.supplement));
        self.elf.is_unchanged() && others.all(Elf::is_unchanged)
    }

    pub fn has(&self, instruction: Instruction, file_offset: u64) -> bool {
        let code = self.elf.bytes().get(file_offset as usize..);
        code.is_some_and(|code| instruction.starts(code))
    }

    /// The address that the linker gave to this byte of the file.
    pub fn address(&self, file_offset: u64) -> Option<u64> {
        self.elf.parse()?.segments().find_map(|segment| {
            let (start, len) = segment.file_range();
            let within = file_offset.checked_sub(start).filter(|&it| it < len)?;
            segment.address().checked_add(within)
        })
    }

    /// `bare` with its function and line, after a frame for each call that is inlined there.
    pub fn frames(&self, bare: Frame, locate: &Locate) -> Vec<Frame> {
        let debug = self.debug.get_or_init(|| self.read_debug(locate));
        let mut frames = Vec::new();
        let lookup = debug.lines.as_ref().map(|it| it.find_frames(bare.offset));
        if let Some(Ok(mut found)) = lookup.map(|it| it.skip_all_loads()) {
            while let Ok(Some(frame)) = found.next()
                && frames.len() < MAX_INLINED
            {
                let name = frame.function.as_ref().and_then(|it| it.raw_name().ok());
                let location = frame.location.as_ref();
                frames.push(Frame {
                    function: name.map(|name| demangle(&name)),
                    file: location.and_then(|it| it.file).map(tidy),
                    line: location.and_then(|it| it.file.and(it.line)),
                    ..bare.clone()
                });
            }
        }
        let mut outermost = frames.pop().unwrap_or(bare);
        if outermost.function.is_none() {
            outermost.function = self.symbol(debug, outermost.offset);
        }
        frames.push(outermost);
        frames
    }

    fn read_debug(&self, locate: &Locate) -> DebugInfo {
        let separate = match self.elf.has_dwarf() {
            true => None,
            false => debug_file::separate(&self.elf, &self.path, locate),
        };
        let (file, path) = separate
            .as_ref()
            .map_or((&self.elf, &self.path), |it| (&it.0, &it.1));
        let supplement = debug_file::supplement(file, path, locate);
        let lines = file.dwarf().and_then(|mut dwarf| {
            if let Some(shared) = supplement.as_ref().and_then(Elf::dwarf) {
                dwarf.set_sup(shared);
            }
            addr2line::Context::from_dwarf(dwarf).ok()
        });
        DebugInfo {
            separate: separate.map(|(file, _)| file),
            supplement,
            lines,
        }
    }

    /// The function that holds `address`, by the fullest symbol table.
    fn symbol(&self, debug: &DebugInfo, address: u64) -> Option<String> {
        let separate = debug.separate.as_ref().and_then(Elf::parse);
        let parsed = separate
            .filter(|it| it.symbol_table().is_some())
            .or_else(|| self.elf.parse())?;
        let table = parsed
            .symbol_table()
            .or_else(|| parsed.dynamic_symbol_table())?;
        let functions = self.functions.get_or_init(|| {
            let symbols = table.symbols();
            let code = symbols.filter(|it| it.kind() == SymbolKind::Text && it.size() > 0);
            let mut functions: Vec<_> = (code.map(|it| Function {
                addresses: it.address()..it.address().saturating_add(it.size()),
                index: it.index(),
            }))
            .collect();
            functions.sort_by_key(|it| it.addresses.start);
            functions
        });
        let before = &functions[..functions.partition_point(|it| it.addresses.start <= address)];
        let aliases = before
            .iter()
            .rev()
            .take_while(|it| it.addresses.contains(&address));
        let symbol = |it: &Function| table.symbol_by_index(it.index);
        let names = aliases.filter_map(|it| symbol(it).ok()?.name().ok());
        // The shortest is the one that people know: `read`, and not `__libc_read`.
        names.min_by_key(|name| name.len()).map(demangle)
    }
}

fn demangle(name: &str) -> String {
    // Without this test, a C function named `f` would be taken for the C++ type `float`.
    match name.starts_with("_Z") || name.starts_with("_R") {
        true => printable(&addr2line::demangle_auto(name.into(), None)),
        false => printable(name),
    }
}

/// A source file's path without `.` and `..`, so that a header has one name wherever it is included.
pub fn tidy(file: &str) -> String {
    let mut path = PathBuf::new();
    for part in Path::new(file).components() {
        match part {
            Component::CurDir => {}
            Component::ParentDir if path.file_name().is_some() => _ = path.pop(),
            part => path.push(part),
        }
    }
    printable(&path.to_string_lossy())
}
