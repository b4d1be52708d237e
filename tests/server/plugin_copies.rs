//! `verify` and `repair` on the last good copies of plugin files.

use std::fs;

use crate::rig::*;

#[test]
fn repair_removes_a_damaged_copy_or_list_and_the_next_start_writes_it_again() {
    let site = Site::new(&with_probe(""));
    site.serve().stop();
    let folders = fs::read_dir(site.path("data/plugin-copies")).unwrap();
    let folder = folders.map(|entry| entry.unwrap().path()).find(|path| path.is_dir()).unwrap();

    for path in [folder.join("probe.wasm"), site.path("data/plugin-copies/customers.json")] {
        let original = fs::read(&path).unwrap();
        fs::write(&path, &original[1..]).unwrap();
        site.run(&["verify"]).fails("is damaged");
        site.run(&["repair"]).ok();
        assert!(!path.exists());
        site.run(&["verify"]).ok();
        site.serve().stop();
        assert!(fs::read(&path).unwrap() == original);
    }
}
