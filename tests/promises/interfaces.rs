//! What programs in other languages rely on. The comparisons are in tests/interop/promises.test.js.

use std::io::Write;
use std::path::Path;
use std::process::Command;

#[test]
fn the_flags_config_keys_json_tools_and_routes_of_the_release_are_still_there() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/interop");
    if !folder.join("node_modules").exists() {
        let notice = "SKIPPED promises.test.js: install Node 20, and run `npm ci` in tests/interop";
        assert!(std::env::var_os("CI").is_none(), "{notice}");
        // The test harness would hide `eprintln!`.
        writeln!(std::io::stderr(), "\n*** {notice} ***").unwrap();
        return;
    }
    let output = Command::new("node")
        .args(["--test", "--test-reporter=tap", "promises.test.js"])
        .current_dir(folder)
        .env("STOA", env!("CARGO_BIN_EXE_stoa"))
        .output()
        .unwrap();
    let said = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.success() && said.contains("# skipped 0"), "{said}");
}
