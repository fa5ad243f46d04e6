//! Exploration with real checks.

#[allow(dead_code, reason = "the devices' own tests use more of it")]
#[path = "../../../devices/tests/devices/bench.rs"]
mod bench;
mod crash;
mod traffic;
#[allow(dead_code, reason = "the devices' own tests use more of it")]
#[path = "../../../devices/tests/devices/transport.rs"]
mod transport;

/// The text of each element called `name`, as Python's XML parser reads it.
fn xml_texts(document: &str, name: &str) -> Vec<String> {
    let script = "import json, sys, xml.etree.ElementTree as x; \
                  print(json.dumps([e.text for e in x.fromstring(sys.argv[1]).iter(sys.argv[2])]))";
    let mut python = std::process::Command::new("python3");
    let output = python
        .args(["-c", script, document, name])
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}");
    serde_json::from_slice(&output.stdout).unwrap()
}
