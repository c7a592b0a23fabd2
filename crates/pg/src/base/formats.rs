//! The settings that decide how values are printed and read.

use std::cell::RefCell;
use std::ffi::{CStr, CString, c_char, c_int};
use std::rc::Rc;

use pgrx::pg_sys;

use super::session::with_settings;
use super::text;

/// The settings that the server's own immutable functions and casts follow, with the search path.
/// `Variables` has the same ones.
const FORMATS: [&CStr; 11] = [
    c"extra_float_digits",
    c"bytea_output",
    c"DateStyle",
    c"IntervalStyle",
    c"TimeZone",
    c"lc_monetary",
    c"quote_all_identifiers",
    c"xmlbinary",
    c"xmloption",
    c"array_nulls",
    c"search_path",
];

unsafe extern "C" {
    static mut bytea_output: c_int;
    static mut xmlbinary: c_int;
    static mut xmloption: c_int;
    static mut locale_monetary: *const c_char;
}

/// The server's variables behind those settings. Looking each up by name would take longer than deciding a row does.
struct Variables {
    numbers: [usize; 10],
    texts: [CString; 2],
}

impl Variables {
    fn with_current<T>(read: impl FnOnce([usize; 10], [&CStr; 2]) -> T) -> T {
        // SAFETY: a backend has one thread, and both texts are set at its start. A time zone is never freed, so its
        // address names it.
        unsafe {
            let numbers = [
                pg_sys::extra_float_digits as usize,
                bytea_output as usize,
                pg_sys::DateStyle as usize,
                pg_sys::DateOrder as usize,
                pg_sys::IntervalStyle as usize,
                pg_sys::session_timezone as usize,
                pg_sys::quote_all_identifiers.into(),
                xmlbinary as usize,
                xmloption as usize,
                pg_sys::Array_nulls.into(),
            ];
            read(numbers, [CStr::from_ptr(locale_monetary), CStr::from_ptr(pg_sys::namespace_search_path)])
        }
    }

    fn current() -> Self {
        Self::with_current(|numbers, texts| Self { numbers, texts: texts.map(CString::from) })
    }

    fn are_current(&self) -> bool {
        Self::with_current(|numbers, texts| {
            numbers == self.numbers && texts == self.texts.each_ref().map(|own| &**own)
        })
    }
}

/// The values that those settings had at some time.
#[derive(Clone, PartialEq, Eq)]
pub struct Formats(Rc<[String; FORMATS.len()]>);

impl Formats {
    pub fn current() -> Self {
        thread_local! {
            static LAST: RefCell<Option<(Variables, Formats)>> = const { RefCell::new(None) };
        }
        // SAFETY: each of these settings exists, so its value is a C string.
        let look_up =
            |name: &CStr| unsafe { text::from_server(pg_sys::GetConfigOption(name.as_ptr(), false, false)) };
        LAST.with_borrow_mut(|last| {
            last.take_if(|(variables, _)| !variables.are_current());
            last.get_or_insert_with(|| (Variables::current(), Self(Rc::new(FORMATS.map(look_up))))).1.clone()
        })
    }

    /// Runs `body` under these values.
    pub fn apply<T>(&self, body: impl FnOnce() -> T) -> T {
        let now = Self::current();
        if Rc::ptr_eq(&now.0, &self.0) || now == *self {
            return body();
        }
        let changed = (0..FORMATS.len()).filter(|&at| now.0[at] != self.0[at]);
        with_settings(&Vec::from_iter(changed.map(|at| (FORMATS[at], self.0[at].as_str()))), body)
    }
}
