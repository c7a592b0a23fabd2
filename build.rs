//! Hands the install script to pgrx, from which `cargo pgrx package` takes it. `make` joins the same parts itself.

use std::path::PathBuf;
use std::{env, fs, io};

const PARTS: &str = "sql/install";

/// C++'s `new` and `delete`, which crates/pg/src/base/memory.rs replaces to count the solver's memory.
const WRAPPED: [&str; 7] =
    ["_Znwm", "_ZnwmRKSt9nothrow_t", "_Znam", "_ZdlPv", "_ZdaPv", "_ZdlPvm", "_ZdaPvm"];

fn main() -> io::Result<()> {
    let is = |option: &str, value: &str| env::var(option).is_ok_and(|found| found == value);
    if is("CARGO_CFG_TARGET_OS", "linux") && is("CARGO_CFG_TARGET_POINTER_WIDTH", "64") {
        for symbol in WRAPPED {
            println!("cargo::rustc-link-arg-cdylib=-Wl,--wrap={symbol}");
        }
    }

    println!("cargo::rerun-if-changed={PARTS}");
    let mut parts = fs::read_dir(PARTS)?.map(|entry| Ok(entry?.path())).collect::<io::Result<Vec<_>>>()?;
    parts.retain(|part| part.extension().is_some_and(|extension| extension == "sql"));
    parts.sort();
    let script = parts.iter().map(fs::read_to_string).collect::<io::Result<Vec<_>>>()?.join("\n");

    let out = PathBuf::from(env::var_os("OUT_DIR").expect("cargo sets OUT_DIR"));
    fs::write(
        out.join("install_script.rs"),
        format!("pgrx::extension_sql!({script:?}, name = \"install\", bootstrap);"),
    )
}
