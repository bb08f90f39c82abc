//! Reads config.json, and refuses each field that the runtime would ignore.

use anyhow::{Result, ensure};
use oci_spec::runtime::Spec;
use serde_json::{Value, from_str};

pub fn load() -> Result<Spec> {
    ensure!(std::fs::metadata("config.json")?.is_file(), "it is not a regular file");
    let text = std::fs::read_to_string("config.json")?;
    // In this outline of a configuration, null stands for any value, and another value for itself.
    let handled = from_str(include_str!("handled.json"))?;
    let refused = unhandled(&from_str(&text)?, Some(&handled), "");
    ensure!(refused.is_empty(), "not supported: {}", refused.join(", "));
    let spec: Spec = from_str(&text)?;
    ensure!(spec.version().starts_with("1."), "ociVersion must be 1.x");
    Ok(spec)
}

/// The paths of the parts of `value` that `handled` does not have.
fn unhandled(value: &Value, handled: Option<&Value>, path: &str) -> Vec<String> {
    match (value, handled) {
        (Value::Object(fields), Some(Value::Object(known))) => (fields.iter())
            .flat_map(|(name, field)| unhandled(field, known.get(name), &format!("{path}.{name}")))
            .collect(),
        (Value::Array(items), Some(Value::Array(known))) => (items.iter().zip(0..))
            .flat_map(|(item, index)| unhandled(item, known.first(), &format!("{path}[{index}]")))
            .collect(),
        (_, Some(known)) if known.is_null() || known == value => Vec::new(),
        _ => vec![path.strip_prefix('.').unwrap_or("anything but an object").into()],
    }
}
