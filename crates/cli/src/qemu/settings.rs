//! The value of a QEMU flag: `FIRST,key=value,switch`, where `,,` is a comma.

use std::borrow::Cow;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use anyhow::{Context, Result};
use headcrash_runner::split_at_commas;
use headcrash_text::{parse_number, parse_switch};

#[derive(Clone, Default)]
pub(super) struct Settings(Vec<(String, OsString)>);

impl Settings {
    /// A first part without `=` is the value of `first_key`. Any other is a switch that is on.
    pub(super) fn parse(text: &OsStr, first_key: &str) -> Settings {
        if let Ok(json @ serde_json::Value::Object(_)) = serde_json::from_slice(text.as_bytes()) {
            let mut settings = Settings::default();
            settings.add_json("", &json);
            return settings;
        }
        let parts = split_at_commas(text.as_bytes()).into_iter().enumerate();
        let setting = |(position, mut part): (usize, Vec<u8>)| {
            let Some(equals) = part.iter().position(|&byte| byte == b'=') else {
                return match position {
                    0 if !first_key.is_empty() => (first_key.into(), OsString::from_vec(part)),
                    _ => (String::from_utf8_lossy(&part).into(), "on".into()),
                };
            };
            let value = OsString::from_vec(part.split_off(equals + 1));
            (String::from_utf8_lossy(&part[..equals]).into(), value)
        };
        Settings(
            parts
                .filter(|(_, part)| !part.is_empty())
                .map(setting)
                .collect(),
        )
    }

    /// Nested objects become dotted keys, as in the other syntax.
    fn add_json(&mut self, key: &str, value: &serde_json::Value) {
        match value {
            serde_json::Value::Object(members) => {
                for (name, member) in members {
                    self.add_json(format!("{key}.{name}").trim_start_matches('.'), member);
                }
            }
            serde_json::Value::String(text) => self.set(key, text),
            other => self.set(key, other.to_string()),
        }
    }

    pub(super) fn set(&mut self, key: &str, value: impl Into<OsString>) {
        self.0.push((key.into(), value.into()));
    }

    pub(super) fn keys(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(|(key, _)| key.as_str())
    }

    /// The last value of `key`.
    pub(super) fn get(&self, key: &str) -> Option<&OsStr> {
        let found = self.0.iter().rfind(|(name, _)| name == key);
        found.map(|(_, value)| value.as_os_str())
    }

    /// Empty if it is not given.
    pub(super) fn text(&self, key: &str) -> Cow<'_, str> {
        self.get(key).unwrap_or_default().to_string_lossy()
    }

    pub(super) fn number<T: TryFrom<u64>>(&self, key: &str) -> Result<Option<T>> {
        let text = self.text(key);
        let number = parse_number(&text).and_then(|number| number.try_into().ok());
        let number = self
            .get(key)
            .map(|_| number.with_context(|| format!("{key} cannot be '{text}'")));
        number.transpose()
    }

    pub(super) fn is_on(&self, key: &str) -> Result<bool> {
        let text = self.text(key);
        let switch = self.get(key).map_or(Some(false), |_| parse_switch(&text));
        switch.with_context(|| format!("{key} is on or off, not '{text}'"))
    }
}
