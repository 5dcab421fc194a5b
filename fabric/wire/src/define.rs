//! The macros that turn one definition into Rust items, and into a description for the C header.

use cxlpod_directory::Frame;
use rustix::io::Errno;
use zerocopy::FromBytes;

/// The lines of a doc comment.
pub(crate) type Doc = &'static [&'static str];

pub(crate) struct Constant {
    pub doc: Doc,
    pub name: &'static str,
    pub value: u64,
    pub bytes: usize,
}

pub(crate) struct Struct {
    pub doc: Doc,
    pub name: &'static str,
    pub fields: &'static [Field],
}

pub(crate) struct Field {
    pub doc: Doc,
    pub name: &'static str,
    pub c_type: &'static str,
    /// The constant that is its length, if it is an array.
    pub length: Option<&'static str>,
}

/// A request or a notice.
pub(crate) struct Message {
    pub doc: Doc,
    pub name: &'static str,
    pub number: u32,
    /// The C type of its argument, and that of its batch with the constant that limits it.
    pub arg: Option<&'static str>,
    pub batch: Option<(&'static str, &'static str)>,
}

/// A type that can be part of a message.
pub(crate) trait CType {
    const NAME: &'static str;
}

impl CType for u16 {
    const NAME: &'static str = "__u16";
}

impl CType for u32 {
    const NAME: &'static str = "__u32";
}

impl CType for u64 {
    const NAME: &'static str = "__u64";
}

impl CType for Frame {
    const NAME: &'static str = "__u32";
}

/// Takes an argument off the front of `bytes`.
pub(crate) fn take_arg<T: FromBytes>(bytes: &mut &[u8]) -> Result<T, Errno> {
    let (arg, rest) = T::read_from_prefix(bytes).map_err(|_| Errno::INVAL)?;
    *bytes = rest;
    Ok(arg)
}

/// Reads all of `bytes` as a batch.
pub(crate) fn take_batch<T: FromBytes>(bytes: &[u8], limit: usize) -> Result<Vec<T>, Errno> {
    let items = bytes.chunks_exact(size_of::<T>());
    if items.len() > limit {
        return Err(Errno::TOOBIG);
    }
    let mut batch = Vec::with_capacity(items.len());
    batch.extend(items.flat_map(T::read_from_bytes));
    Ok(batch)
}

/// Expands to `Some` of its argument, or to `None` without one.
macro_rules! optional {
    () => {
        None
    };
    ($value:expr) => {
        Some($value)
    };
}

macro_rules! constants {
    ($($(#[doc = $doc:literal])+ $name:ident: $type:ty = $value:expr;)*) => {
        $($(#[doc = $doc])+ pub const $name: $type = $value;)*

        pub(crate) const CONSTANTS: &[$crate::define::Constant] = &[$($crate::define::Constant {
            doc: &[$($doc),+],
            name: stringify!($name),
            value: $name as u64,
            bytes: size_of::<$type>(),
        }),*];
    };
}

/// `IntoBytes` refuses a struct with padding, so C lays the same fields out in the same way.
macro_rules! structs {
    (@field $type:ident) => { $type };
    (@field $type:ident $length:ident) => { [$type; $length] };
    ($(
        $(#[doc = $doc:literal])+
        $(#[derive($more:ident)])?
        struct $name:ident as $c_name:ident {
            $($(#[doc = $field_doc:literal])* $field:ident: $type:ident $([$length:ident])?,)*
        }
    )*) => {
        $(
            $(#[doc = $doc])+
            #[allow(missing_docs, reason = "a field whose name says it all has no comment")]
            #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash $(, $more)?)]
            #[derive(zerocopy::FromBytes, zerocopy::Immutable, zerocopy::IntoBytes)]
            #[repr(C)]
            pub struct $name {
                $($(#[doc = $field_doc])* pub $field: structs!(@field $type $($length)?),)*
            }

            impl $crate::define::CType for $name {
                const NAME: &'static str = concat!("struct ", stringify!($c_name));
            }
        )*

        pub(crate) const STRUCTS: &[$crate::define::Struct] = &[$($crate::define::Struct {
            doc: &[$($doc),+],
            name: <$name as $crate::define::CType>::NAME,
            fields: &[$($crate::define::Field {
                doc: &[$($field_doc),*],
                name: stringify!($field),
                c_type: <$type as $crate::define::CType>::NAME,
                length: optional!($(stringify!($length))?),
            }),*],
        }),*];
    };
}

/// A module with the number of each message.
macro_rules! numbers {
    (
        $(#[$attribute:meta])* mod $module:ident;
        $($(#[doc = $doc:literal])+ $name:ident = $number:literal
            $(($arg:ty))? $([$item:ty; $limit:ident])?,)*
    ) => {
        $(#[$attribute])*
        pub mod $module {
            $($(#[doc = $doc])+ pub const $name: u32 = $number;)*

            /// The name of a number, for a log.
            pub fn name(number: u32) -> &'static str {
                match number {
                    $($name => stringify!($name),)*
                    _ => "unknown",
                }
            }
        }

        pub(crate) const MESSAGES: &[$crate::define::Message] = &[$($crate::define::Message {
            doc: &[$($doc),+],
            name: stringify!($name),
            number: $number,
            arg: optional!($(<$arg as $crate::define::CType>::NAME)?),
            batch: optional!($((<$item as $crate::define::CType>::NAME, stringify!($limit)))?),
        }),*];
    };
}

/// Each line is `Variant, NAME = opcode (argument) [batch; limit]`.
macro_rules! requests {
    ($(
        $(#[doc = $doc:literal])+
        $variant:ident, $name:ident = $number:literal $(($arg:ty))? $([$item:ty; $limit:ident])?,
    )*) => {
        numbers! {
            /// The opcode of each [`Request`].
            mod op;
            $($(#[doc = $doc])+ $name = $number $(($arg))? $([$item; $limit])?,)*
        }

        /// What a node asks of the server, with its argument and then its batch.
        #[derive(Clone, Debug, PartialEq, Eq, Hash)]
        pub enum Request {
            $($(#[doc = $doc])+ $variant($($arg,)? $(Vec<$item>)?),)*
        }

        impl Request {
            /// Reads the `bytes` that follow a request's header.
            pub fn decode(opcode: u32, mut bytes: &[u8]) -> Result<Self, rustix::io::Errno> {
                use $crate::define::{take_arg, take_batch};
                match opcode {
                    $(op::$name => Ok(Self::$variant(
                        $(take_arg::<$arg>(&mut bytes)?,)?
                        $(take_batch::<$item>(bytes, $limit)?)?
                    )),)*
                    _ => Err(rustix::io::Errno::NOSYS),
                }
            }
        }
    };
}
