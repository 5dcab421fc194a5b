//! Source lines for the back traces in a kernel's log.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use object::{Object, ObjectSymbol, SymbolKind};

use crate::binary::tidy;
use crate::elf::{self, Elf, Reader};

/// A guest chooses the names.
const MAX_MODULES: usize = 64;

type Locate = dyn Fn(Option<&str>) -> Option<PathBuf> + Send;

/// The files of a kernel and its modules. None is opened until a log names a function in it.
pub struct KernelSources {
    locate: Box<Locate>,
    /// By module.
    files: HashMap<Option<String>, Option<Code>>,
}

struct Code {
    file: Elf,
    lines: addr2line::Context<Reader>,
    /// The address and the size of each function with a name. Static ones can share that.
    functions: HashMap<String, Vec<(u64, u64)>>,
    /// The folder in which it was built.
    top: String,
}

/// As Linux prints it: `name+0x1a/0x40 [module]`.
#[derive(Debug, PartialEq)]
struct Call<'a> {
    name: &'a str,
    offset: u64,
    /// Up to the next symbol.
    size: u64,
    module: Option<&'a str>,
}

impl KernelSources {
    /// `locate` finds the file that has the symbols of a module, or with none, of the kernel.
    pub fn new(locate: impl Fn(Option<&str>) -> Option<PathBuf> + Send + 'static) -> Self {
        Self {
            locate: Box::new(locate),
            files: HashMap::new(),
        }
    }

    /// `log`, with `(file:line)` after each line that names a place in a function.
    pub fn explain(&mut self, log: &str) -> String {
        let lines = log.split('\n').map(|line| match self.source_of(line) {
            Some(source) => format!("{line} ({source})"),
            None => line.to_owned(),
        });
        lines.collect::<Vec<_>>().join("\n")
    }

    fn source_of(&mut self, line: &str) -> Option<String> {
        let call = parse(line)?;
        if self.files.len() == MAX_MODULES {
            self.files.clear();
        }
        let open = || Code::open(&(self.locate)(call.module)?);
        let code = self
            .files
            .entry(call.module.map(str::to_owned))
            .or_insert_with(open);
        code.as_ref()
            .filter(|it| it.file.is_unchanged())?
            .source_of(&call)
    }
}

/// The offset is that of the instruction to blame. A function after `?` is only a guess.
fn parse(line: &str) -> Option<Call<'_>> {
    let (before, after) = line.split_once("+0x").filter(|_| !line.contains(" ? "))?;
    let (offset, rest) = after.split_once("/0x")?;
    let (size, rest) = rest.split_once([' ', ',']).unwrap_or((rest, ""));
    let is_return = !line.contains("RIP: ") && !line.contains("WARNING: ");
    Some(Call {
        name: before.rsplit([' ', ':']).next()?,
        offset: u64::from_str_radix(offset, 16)
            .ok()?
            .saturating_sub(is_return.into()),
        size: u64::from_str_radix(size, 16).ok()?,
        module: rest
            .strip_prefix('[')
            .and_then(|it| it.split([' ', ']']).next()),
    })
}

impl Code {
    fn open(path: &Path) -> Option<Self> {
        let file = Elf::open(path, &|it: &Path| Some(it.to_owned())).filter(Elf::has_dwarf)?;
        let (parsed, dwarf) = (file.parse()?, file.dwarf()?);
        let mut functions = HashMap::<_, Vec<_>>::new();
        for symbol in parsed.symbols().filter(|it| it.kind() == SymbolKind::Text) {
            let place = (elf::address_of(&parsed, &symbol), symbol.size());
            functions
                .entry(symbol.name().ok()?.to_owned())
                .or_default()
                .push(place);
        }
        let first = dwarf.unit(dwarf.units().next().ok()??).ok()?;
        let top = first
            .comp_dir
            .as_ref()
            .map(|it| String::from_utf8_lossy(it.bytes()));
        let top = tidy(&top.unwrap_or_default()) + "/";
        let lines = addr2line::Context::from_dwarf(dwarf).ok()?;
        Some(Self {
            file,
            lines,
            functions,
            top,
        })
    }

    fn source_of(&self, call: &Call<'_>) -> Option<String> {
        let mut fitting = self.functions.get(call.name)?.clone();
        fitting.retain(|&(_, size)| call.offset < size && size <= call.size);
        fitting.sort_by_key(|&(_, size)| size);
        let (address, size) = fitting.pop()?;
        if fitting.last().is_some_and(|other| other.1 == size) {
            return None;
        }
        // The last frame is the named function's own. Those before it are inlined there.
        let lookup = self.lines.find_frames(address.checked_add(call.offset)?);
        let (mut frames, mut location) = (lookup.skip_all_loads().ok()?, None);
        while let Ok(Some(frame)) = frames.next() {
            location = frame.location;
        }
        let (file, line) = location.and_then(|it| Some((tidy(it.file?), it.line?)))?;
        Some(format!(
            "{}:{line}",
            file.strip_prefix(&self.top).unwrap_or(&file)
        ))
    }
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use super::*;

    #[test]
    fn each_kind_of_line_names_its_instruction() {
        let call = |offset, module| {
            Some(Call {
                name: "f.cold",
                offset,
                size: 0x40,
                module,
            })
        };
        assert_eq!(parse("[ 1.0]  f.cold+0x1a/0x40"), call(0x19, None));
        assert_eq!(
            parse("[ 1.0] RIP: 0010:f.cold+0x1a/0x40 [dpc 09af]"),
            call(0x1a, Some("dpc"))
        );
        assert_eq!(
            parse("WARNING: a.c:1 at f.cold+0x0/0x40, CPU#0: sh/1"),
            call(0, None)
        );
        assert_eq!(parse("[ 1.0]  ? f.cold+0x1a/0x40"), None);
        assert_eq!(parse("f+0xzz/0x40"), None);
    }

    #[test]
    fn functions_in_two_sections_of_a_module_get_their_own_lines() {
        let folder = tempfile::tempdir().unwrap();
        let source =
            "void one(void) {}\n__attribute__((section(\".init.text\")))\nvoid two(void) {}\n";
        std::fs::write(folder.path().join("m.c"), source).unwrap();
        let mut gcc = Command::new("gcc");
        assert!(
            gcc.current_dir(&folder)
                .args(["-g", "-c", "m.c"])
                .status()
                .unwrap()
                .success()
        );
        let module = folder.path().join("m.o");
        let mut sources =
            KernelSources::new(move |name| (name == Some("m")).then(|| module.clone()));
        assert_eq!(
            sources
                .explain(" one+0x2/0x40 [m]\n two+0x2/0x40 [m]\n one+0x2/0x40\n one+0x99/0xa0 [m]"),
            " one+0x2/0x40 [m] (m.c:1)\n two+0x2/0x40 [m] (m.c:3)\n one+0x2/0x40\n one+0x99/0xa0 [m]"
        );
    }
}
