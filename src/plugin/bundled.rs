//! The plugins inside the binary. `scripts/build-plugins` makes their files.

macro_rules! bundle {
    ($($name:literal),*) => {
        [$(($name, include_bytes!(concat!("../../plugins/dist/", $name, ".wasm")))),*]
    };
}

static BUNDLED: [(&str, &[u8]); 5] =
    bundle!["artemis-global-tracker", "layout", "mavlink", "microswift", "openmetbuoy"];

pub fn names() -> impl Iterator<Item = &'static str> {
    BUNDLED.iter().map(|(name, _)| *name)
}

pub fn get(name: &str) -> Option<&'static [u8]> {
    BUNDLED.iter().find(|(bundled, _)| *bundled == name).map(|(_, bytes)| *bytes)
}
