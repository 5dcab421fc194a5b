//! Splits a line into its fields.

use csv_core::{ReadFieldResult, Reader, ReaderBuilder};

pub const SEPARATORS: [u8; 4] = *b",;\t|";

pub fn is_padding(character: char) -> bool {
    character.is_whitespace() || matches!(character, '"' | '\u{feff}')
}

pub struct Splitter {
    /// One for each of `SEPARATORS`, since a reader is slow to make.
    readers: Vec<Reader>,
    /// Where a reader copies a field to. Nothing reads it: fields are lent from the line.
    copy: Vec<u8>,
}

impl Splitter {
    pub fn new() -> Self {
        let reader = |separator| ReaderBuilder::new().delimiter(separator).build();
        Self {
            readers: SEPARATORS.map(reader).into(),
            copy: Vec::new(),
        }
    }

    /// The fields between `SEPARATORS[separator]`, without their quotes and padding.
    pub fn fields<'a>(&mut self, line: &'a str, separator: usize) -> impl Iterator<Item = &'a str> {
        let (reader, copy) = (&mut self.readers[separator], &mut self.copy);
        let separator = SEPARATORS[separator];
        let mut rest = Some(line);
        std::iter::from_fn(move || {
            let text = rest.take()?;
            let bytes = text.as_bytes();
            let next = |from: usize| {
                let is_special = |&byte: &u8| byte == separator || byte == b'"';
                Some(from + bytes[from..].iter().position(is_special)?)
            };
            // The reader would make a trace a fifth slower to read, so `1` and `"1"` go past it.
            let end = match next(0) {
                Some(open) if bytes[open] == b'"' => match next(open + 1) {
                    Some(close) if bytes[close..] == *b"\"" => None,
                    Some(close) if bytes[close..].starts_with(&[b'"', separator]) => {
                        Some(close + 1)
                    }
                    _ => end_after_quote(reader, bytes, open, copy),
                },
                end => end,
            };
            rest = end.map(|end| &text[end + 1..]);
            Some(trim(&text[..end.unwrap_or(text.len())]))
        })
    }
}

/// The separator that ends a field with a quote `at` some byte, unless the field is the last.
///
/// Every quote counts, and not only one that starts the field: people write `1, "a, b"`.
fn end_after_quote(
    reader: &mut Reader,
    bytes: &[u8],
    mut at: usize,
    copy: &mut Vec<u8>,
) -> Option<usize> {
    copy.resize(copy.len().max(bytes.len()), 0);
    loop {
        reader.reset();
        let (result, len, _) = reader.read_field(&bytes[at..], copy);
        if result != (ReadFieldResult::Field { record_end: false }) {
            return None;
        }
        let (field, is_quote) = (&bytes[at..at + len], |byte: &u8| *byte == b'"');
        if field.iter().copied().filter(is_quote).count() % 2 == 0 {
            return Some(at + len - 1);
        }
        // Text after the closing quote has opened another, which the reader took for text.
        at += field.iter().rposition(is_quote)?;
    }
}

#[inline]
fn trim(field: &str) -> &str {
    // Most fields have no padding but their quotes, which is quicker to see in their bytes.
    let unquoted = field.strip_prefix('"').and_then(|it| it.strip_suffix('"'));
    let field = unquoted.unwrap_or(field);
    match field.as_bytes() {
        [b'0'..=b'z'] | [b'0'..=b'z', .., b'0'..=b'z'] => field,
        _ => field.trim_matches(is_padding),
    }
}
