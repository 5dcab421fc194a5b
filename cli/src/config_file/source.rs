//! From a file's bytes to its keys and values, each with its line.

use std::borrow::Cow;
use std::fmt::Display;
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use cxlpod_vmm::Error;
use toml::Spanned;
use toml::de::{DeTable, DeValue};

const MAX_LEN: u64 = 256 << 10;

#[derive(Clone)]
pub struct Source {
    path: PathBuf,
    text: String,
}

/// A key, and its value or one item of that.
#[derive(Clone)]
pub struct Entry<'a> {
    /// In lower case, and with hyphens for underscores.
    pub key: String,
    /// As it is in the file.
    pub written: &'a str,
    pub line: usize,
    pub value: &'a Spanned<DeValue<'a>>,
}

/// What a table's keys are. Only ours can be written in either case.
#[derive(Clone, Copy)]
pub enum Keys {
    Ours,
    Variables,
}

impl Source {
    pub fn read(path: PathBuf) -> Result<Self, Error> {
        let bytes = read_decoded(&path).map_err(|cause| {
            Error::BadOption(format!("cannot read --config {}: {cause}", path.display()))
        })?;
        let text = String::from_utf8_lossy(&bytes).replace("\r\n", "\n");
        let text = text.trim_start_matches('\u{feff}').replace('\r', "\n");
        Ok(Self { path, text })
    }

    /// A path in the file is relative to the file.
    pub fn resolve(&self, path: &str) -> PathBuf {
        self.path.parent().unwrap_or(Path::new("")).join(path)
    }

    pub fn place(&self, line: usize) -> String {
        format!("{}, line {line}", self.path.display())
    }

    pub fn error(&self, line: usize, message: impl Display) -> Error {
        Error::BadOption(format!("{}: {message}", self.place(line)))
    }

    pub fn bad_value(&self, entry: &Entry, fix: impl Display) -> Error {
        self.bad_text(entry, self.text(entry).as_deref(), fix)
    }

    /// As [`Self::bad_value`], with the `text` that the entry was taken for.
    pub fn bad_text(&self, entry: &Entry, text: Option<&str>, fix: impl Display) -> Error {
        let value = text.map_or("that".into(), |text| format!("{text:?}"));
        let key = entry.written;
        self.error(entry.line, format!("{key} cannot be {value}: {fix}"))
    }

    /// Suggests the nearest of the `known` keys, or else lists them.
    pub fn unknown_key(&self, entry: &Entry, known: &[&str]) -> Error {
        let likeness = |key: &str| strsim::jaro_winkler(key, &entry.key);
        let nearest = (known.iter()).max_by(|a, b| likeness(a).total_cmp(&likeness(b)));
        let fix = match nearest.filter(|key| likeness(key) > 0.8) {
            Some(key) => format!("did you mean {key}?"),
            None => format!("give one of {}", known.join(", ")),
        };
        self.error(
            entry.line,
            format!("unknown key {:?}: {fix}", entry.written),
        )
    }

    pub fn parse(&self) -> Result<DeTable<'_>, Error> {
        let table = DeTable::parse(&self.text).map_err(|error| {
            let line = self.line(error.span().map_or(0, |span| span.start));
            let text = self.text.lines().nth(line - 1).unwrap_or_default();
            let fix = match text.split_once('=') {
                Some((key, value)) if !value.contains(['"', '\'', '[', '{']) => {
                    let value = value.split('#').next().unwrap_or_default().trim();
                    format!("text goes in quotes, as in {} = {value:?}", key.trim())
                }
                _ => "write key = \"value\" or a table such as [[device]], one to a line".into(),
            };
            match error.message() {
                twice if twice.contains("duplicate") => {
                    self.error(line, format!("{twice}: keep one"))
                }
                cause => self.error(line, format!("{cause}; {fix}")),
            }
        })?;
        Ok(table.into_inner())
    }

    fn line(&self, offset: usize) -> usize {
        let before = self.text.bytes().take(offset);
        1 + before.filter(|&byte| byte == b'\n').count()
    }

    /// In the order of the file.
    pub fn entries<'a>(&self, table: &'a DeTable, keys: Keys) -> Result<Vec<Entry<'a>>, Error> {
        let mut pairs: Vec<_> = table.iter().collect();
        pairs.sort_by_key(|(key, _)| key.span().start);
        let mut entries: Vec<Entry> = Vec::new();
        for (key, value) in pairs {
            let (written, line) = (&**key.get_ref(), self.line(key.span().start));
            let key = match keys {
                Keys::Ours => written.to_lowercase().replace('_', "-"),
                Keys::Variables => written.to_owned(),
            };
            if let Some(first) = entries.iter().find(|it| it.key == key) {
                let message = format!("{written} is on line {} already: keep one", first.line);
                return Err(self.error(line, message));
            }
            self.check_encoding(value)?;
            entries.push(Entry {
                key,
                written,
                line,
                value,
            });
        }
        Ok(entries)
    }

    /// Refuses a string, or one in a list, that has bytes which could not be decoded.
    fn check_encoding(&self, value: &Spanned<DeValue>) -> Result<(), Error> {
        match value.get_ref() {
            DeValue::String(text) if text.contains([char::REPLACEMENT_CHARACTER, '\0']) => {
                let message = "this is not text in UTF-8 or UTF-16: save the file as one of them";
                Err(self.error(self.line(value.span().start), message))
            }
            DeValue::Array(items) => items.iter().try_for_each(|it| self.check_encoding(it)),
            _ => Ok(()),
        }
    }

    /// One entry for each item of a list, or else this one.
    pub fn items<'a>(&self, entry: &Entry<'a>) -> Vec<Entry<'a>> {
        let DeValue::Array(items) = entry.value.get_ref() else {
            return vec![entry.clone()];
        };
        let item = |value: &'a Spanned<_>| Entry {
            line: self.line(value.span().start),
            value,
            ..entry.clone()
        };
        items.iter().map(item).collect()
    }

    /// A string, a number or a date, as one would type it on the command line.
    pub fn text<'a>(&'a self, entry: &Entry<'a>) -> Option<Cow<'a, str>> {
        Some(match entry.value.get_ref() {
            DeValue::String(text) => Cow::Borrowed(text),
            DeValue::Integer(it) => match u64::from_str_radix(it.as_str(), it.radix()) {
                Ok(number) => number.to_string().into(),
                Err(_) => it.as_str().into(),
            },
            DeValue::Float(it) => it.as_str().into(),
            DeValue::Datetime(_) => self.text[entry.value.span()].into(),
            DeValue::Boolean(_) | DeValue::Array(_) | DeValue::Table(_) => return None,
        })
    }
}

impl Entry<'_> {
    /// `true` and `false`, also as words.
    pub fn as_switch(&self) -> Result<bool, String> {
        match self.value.get_ref() {
            DeValue::Boolean(on) => Ok(*on),
            DeValue::String(text) if text.eq_ignore_ascii_case("true") => Ok(true),
            DeValue::String(text) if text.eq_ignore_ascii_case("false") => Ok(false),
            _ => Err("give true or false".into()),
        }
    }
}

fn read_decoded(path: &Path) -> io::Result<Vec<u8>> {
    // The process of a pod that stays up reads it again, and so does the one in the carrier.
    if !path.metadata()?.is_file() {
        return Err(io::Error::other("it is not a regular file"));
    }
    let (text, mut bytes) = (cxlpod_csv::text(File::open(path)?)?, Vec::new());
    match text.take(MAX_LEN + 1).read_to_end(&mut bytes)? as u64 {
        ..=MAX_LEN => Ok(bytes),
        _ => Err(io::Error::other("it has more than 256K of text")),
    }
}
