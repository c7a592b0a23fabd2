//! Text between the database's encoding and Rust's strings.
//!
//! In a database that is not UTF-8, each byte travels as the character with the same number. That
//! loses nothing, even in SQL_ASCII, and is enough because we only ever interpret ASCII.

use std::ffi::{CStr, c_char};

use pgrx::pg_sys;

fn encoding() -> i32 {
    // SAFETY: no preconditions.
    unsafe { pg_sys::GetDatabaseEncoding() }
}

fn is_utf8() -> bool {
    encoding() == pg_sys::pg_enc::PG_UTF8 as i32
}

/// Reads text in the database's encoding.
pub fn from_bytes(bytes: &[u8]) -> String {
    if bytes.is_ascii() || is_utf8() {
        String::from_utf8_lossy(bytes).into_owned()
    } else {
        bytes.iter().map(|&byte| char::from(byte)).collect()
    }
}

/// Text in the database's encoding.
pub fn to_bytes(text: &str) -> Vec<u8> {
    if text.is_ascii() || is_utf8() {
        text.as_bytes().to_vec()
    } else {
        text.chars().map(|c| u8::try_from(c).unwrap_or(b'?')).collect()
    }
}

/// # Safety
/// `text` is a C string in the database's encoding.
pub unsafe fn from_server(text: *const c_char) -> String {
    // SAFETY: the caller's promise.
    from_bytes(unsafe { CStr::from_ptr(text) }.to_bytes())
}

/// A C string in the current memory context.
pub fn to_server(text: &str) -> *mut c_char {
    let bytes = to_bytes(text);
    // SAFETY: the allocation has room for the bytes and a terminator.
    unsafe {
        let copy = pg_sys::palloc0(bytes.len() + 1).cast::<u8>();
        copy.copy_from_nonoverlapping(bytes.as_ptr(), bytes.len());
        copy.cast()
    }
}

/// A name as SQL, quoted if it needs to be.
pub fn identifier(name: &str) -> String {
    // SAFETY: takes and returns a C string.
    unsafe { from_server(pg_sys::quote_identifier(to_server(name))) }
}

pub fn literal(text: &str) -> String {
    // SAFETY: takes and returns a C string.
    unsafe { from_server(pg_sys::quote_literal_cstr(to_server(text))) }
}

/// The longest run of whole characters that starts `text` and takes at most `bytes` bytes.
pub fn clip(text: &str, bytes: usize) -> String {
    let encoded = to_bytes(text);
    // SAFETY: the length is that of the buffer.
    let length = unsafe { pg_sys::pg_mbcliplen(encoded.as_ptr().cast(), encoded.len() as i32, bytes as i32) };
    // SQL_ASCII has no characters, but its clients often store UTF-8 and reject half a sequence.
    let whole =
        std::str::from_utf8(&encoded).ok().filter(|_| encoding() == pg_sys::pg_enc::PG_SQL_ASCII as i32);
    from_bytes(&encoded[..whole.map_or(length as usize, |text| text.floor_char_boundary(length as usize))])
}
