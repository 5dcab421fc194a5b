//! The fields of a line.

use csv_core::{ReadFieldResult, Reader, ReaderBuilder};

/// Each is what some program puts between fields.
pub const SEPARATORS: [u8; 4] = *b",;\t|";

fn is_padding(character: char) -> bool {
    character.is_whitespace() || matches!(character, '"' | '\u{feff}')
}

fn is_separator(character: char) -> bool {
    SEPARATORS.map(char::from).contains(&character)
}

/// An empty row, or a comment. A row that starts with a spreadsheet's `#N/A` is neither.
#[inline]
pub fn is_blank(line: &str) -> bool {
    if line.as_bytes().first().is_some_and(u8::is_ascii_digit) {
        return false;
    }
    let rest =
        line.trim_start_matches(|character| is_padding(character) || is_separator(character));
    let is_comment = |text: &str| text.starts_with(' ') || !text.contains(is_separator);
    rest.is_empty() || line.strip_prefix('#').is_some_and(is_comment)
}

/// `line` without the empty fields that a spreadsheet adds to make its rows equally long.
pub fn without_empty_fields(line: &str) -> &str {
    line.trim_end_matches(|character| is_padding(character) || is_separator(character))
}

/// Splits lines into their fields.
pub struct Splitter {
    /// One for each of `SEPARATORS`, since a reader is slow to make.
    readers: Vec<Reader>,
    /// Where a reader copies a field to. Nothing reads it: fields are lent from the line.
    copy: Vec<u8>,
}

impl Default for Splitter {
    fn default() -> Self {
        let reader = |separator| ReaderBuilder::new().delimiter(separator).build();
        Self {
            readers: SEPARATORS.map(reader).into(),
            copy: Vec::new(),
        }
    }
}

impl Splitter {
    /// The `N` fields of a line whose second field is free text, which may have separators and
    /// quotes of its own. No other field has any.
    pub fn around_text<const N: usize>(line: &str, separator: usize) -> Option<[&str; N]> {
        let separator = char::from(SEPARATORS[separator]);
        let (first, rest) = line.split_once(separator)?;
        let (mut fields, mut backwards) = ([trim(first); N], rest.rsplitn(N - 1, separator));
        for field in fields[2..].iter_mut().rev() {
            *field = trim(backwards.next()?);
        }
        // A file quotes the same text alike each time, so the quotes can stay.
        fields[1] = backwards.next()?.trim();
        Some(fields)
    }

    /// The fields between `SEPARATORS[separator]`, without their quotes and padding.
    #[inline]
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

/// The whole number in the field `name`, or what is wrong with it.
#[inline]
pub fn number(name: &str, text: &str) -> Result<u64, String> {
    let parsed = match text.split_at_checked(2) {
        Some(("0x" | "0X", digits)) => u64::from_str_radix(digits, 16),
        // Three zeros could be a thousand.
        _ => text
            .parse()
            .or_else(|error| match text.split_once(['.', ',']) {
                Some((whole, "0" | "00")) => whole.parse(),
                _ => Err(error),
            }),
    };
    parsed.map_err(|_| {
        let fix = if text.to_ascii_uppercase().contains("E+") {
            "a spreadsheet has rounded it, so save the column as text"
        } else {
            "give a whole number of up to 64 bits, in plain decimal or in hex after 0x"
        };
        format!("the {name} is {}: {fix}", quoted(text))
    })
}

/// The start of the user's text, safe to print.
pub fn quoted(text: &str) -> String {
    format!("{:?}", text.chars().take(40).collect::<String>())
}
