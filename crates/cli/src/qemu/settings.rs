//! The value of a QEMU flag: `FIRST,key=value,switch`, where `,,` is a comma, or a JSON object.
//!
//! The code for a drive takes out each key that it knows, and [`Settings::finish`] refuses the rest.

use std::borrow::Cow;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use anyhow::{Context, Result, bail, ensure};
use headcrash_runner::split_at_commas;
use serde_json::Value;

/// How a value was written. JSON has types, and QEMU does not convert between them.
#[derive(Clone, Copy, PartialEq)]
enum Form {
    KeyValue,
    /// A key alone, which means `on`.
    Bare,
    JsonString,
    /// A number, `true`, `false` or an array.
    JsonLiteral,
    JsonNull,
}

#[derive(Clone)]
struct Setting {
    key: String,
    value: OsString,
    form: Form,
}

#[derive(Clone, Default)]
pub(super) struct Settings {
    list: Vec<Setting>,
    /// What its keys began with on the command line, such as `file.`.
    prefix: String,
}

impl Settings {
    /// A first part without `=` is the value of `first_key`. Any other is a switch that is on.
    pub(super) fn parse(text: &OsStr, first_key: &str) -> Settings {
        let mut settings = Settings::default();
        if let Ok(Value::Object(members)) = serde_json::from_slice(text.as_bytes()) {
            settings.add_json("", &members);
            return settings;
        }
        let mut parts = split_at_commas(text.as_bytes());
        parts.pop_if(|last| last.is_empty());
        for (position, mut part) in parts.into_iter().enumerate() {
            match part.iter().position(|&byte| byte == b'=') {
                Some(equals) => {
                    let value = OsString::from_vec(part.split_off(equals + 1));
                    settings.set(&String::from_utf8_lossy(&part[..equals]), value);
                }
                None if position == 0 && !first_key.is_empty() => {
                    settings.set(first_key, OsString::from_vec(part));
                }
                None => settings.add(&String::from_utf8_lossy(&part), "on", Form::Bare),
            }
        }
        settings
    }

    /// Nested objects become dotted keys, as in the other syntax.
    fn add_json(&mut self, prefix: &str, members: &serde_json::Map<String, Value>) {
        for (name, member) in members {
            // A dot in a name does not nest.
            let key = match name.contains('.') {
                true => format!("{prefix}{name:?}"),
                false => format!("{prefix}{name}"),
            };
            match member {
                Value::Object(inner) => self.add_json(&format!("{key}."), inner),
                Value::String(text) => self.add(&key, text, Form::JsonString),
                Value::Null => self.add(&key, "", Form::JsonNull),
                other => self.add(&key, other.to_string(), Form::JsonLiteral),
            }
        }
    }

    fn add(&mut self, key: &str, value: impl Into<OsString>, form: Form) {
        let (key, value) = (key.into(), value.into());
        self.list.push(Setting { key, value, form });
    }

    pub(super) fn set(&mut self, key: &str, value: impl Into<OsString>) {
        self.add(key, value, Form::KeyValue);
    }

    pub(super) fn keys(&self) -> impl Iterator<Item = &str> {
        self.list.iter().map(|setting| setting.key.as_str())
    }

    pub(super) fn is_json(&self) -> bool {
        (self.list.iter()).any(|setting| !matches!(setting.form, Form::KeyValue | Form::Bare))
    }

    /// The first key that has no `=`.
    pub(super) fn bare_key(&self) -> Option<&str> {
        let bare = self.list.iter().find(|setting| setting.form == Form::Bare);
        bare.map(|setting| setting.key.as_str())
    }

    /// The last value of `key`.
    pub(super) fn get(&self, key: &str) -> Option<&OsStr> {
        let found = self.list.iter().rfind(|setting| setting.key == key);
        found.map(|setting| setting.value.as_os_str())
    }

    /// Empty if it is not given.
    pub(super) fn text(&self, key: &str) -> Cow<'_, str> {
        self.get(key).unwrap_or_default().to_string_lossy()
    }

    pub(super) fn number<T: TryFrom<i128>>(&self, key: &str) -> Result<Option<T>> {
        self.clone().take_number(key)
    }

    pub(super) fn is_on(&self, key: &str) -> Result<bool> {
        Ok(self.clone().take_switch(key)?.unwrap_or(false))
    }

    /// Takes out `key`, and gives its last value. In JSON, that must be written as `json_form`.
    fn take(&mut self, key: &str, json_form: Form) -> Result<Option<OsString>> {
        let Some(last) = self.list.extract_if(.., |it| it.key == key).last() else {
            return Ok(None);
        };
        ensure!(
            [Form::KeyValue, Form::Bare, json_form].contains(&last.form),
            "{}{key} has the wrong JSON type",
            self.prefix
        );
        Ok(Some(last.value))
    }

    pub(super) fn take_path(&mut self, key: &str) -> Result<Option<OsString>> {
        self.take(key, Form::JsonString)
    }

    pub(super) fn take_text(&mut self, key: &str) -> Result<Option<String>> {
        Ok(self.take_path(key)?.map(|it| it.to_string_lossy().into()))
    }

    /// Whether `key` is given as nothing, or as JSON's `null`.
    pub(super) fn take_null(&mut self, key: &str) -> bool {
        let is_null = self.get(key).is_some_and(OsStr::is_empty);
        self.list.retain(|setting| !is_null || setting.key != key);
        is_null
    }

    /// For the keys whose last value QEMU would not take, as it does for all others.
    pub(super) fn refuse_repeated(&self, key: &str) -> Result<()> {
        let count = self.keys().filter(|given| *given == key).count();
        ensure!(count < 2, "{}{key} is given twice", self.prefix);
        Ok(())
    }

    /// Takes the name of a drive, a node or a device.
    pub(super) fn take_name(&mut self, key: &str) -> Result<Option<String>> {
        self.refuse_repeated(key)?;
        let name = self.take_text(key)?;
        if let Some(name) = &name {
            ensure!(
                name.starts_with(|c: char| c.is_ascii_alphabetic())
                    && (name.chars()).all(|c| c.is_ascii_alphanumeric() || "-._".contains(c)),
                "{}{key} is a letter and then letters, digits, '-', '.' or '_', not '{name}'",
                self.prefix
            );
        }
        Ok(name)
    }

    /// Takes a value that must be one of `words`.
    pub(super) fn take_word(
        &mut self,
        key: &str,
        words: &[&'static str],
    ) -> Result<Option<&'static str>> {
        let Some(text) = self.take_text(key)? else {
            return Ok(None);
        };
        match words.iter().find(|word| **word == text) {
            Some(word) => Ok(Some(word)),
            None => bail!(
                "{}{key} can be {}, not '{text}'",
                self.prefix,
                words.join(", ")
            ),
        }
    }

    pub(super) fn take_switch(&mut self, key: &str) -> Result<Option<bool>> {
        let switch = |value: OsString| match value.as_bytes() {
            b"on" | b"yes" | b"true" | b"y" => Ok(true),
            b"off" | b"no" | b"false" | b"n" => Ok(false),
            _ => bail!("{key} is on or off, not '{}'", value.display()),
        };
        self.take(key, Form::JsonLiteral)?.map(switch).transpose()
    }

    pub(super) fn take_number<T: TryFrom<i128>>(&mut self, key: &str) -> Result<Option<T>> {
        self.take_scaled(key, |text| (text, 1))
    }

    /// Takes a number of bytes, which may end in `k`.
    pub(super) fn take_size(&mut self, key: &str) -> Result<Option<u32>> {
        self.take_scaled(key, |text| {
            (text.strip_suffix(['k', 'K'])).map_or((text, 1), |number| (number, 1024))
        })
    }

    fn take_scaled<T: TryFrom<i128>>(
        &mut self,
        key: &str,
        split_unit: fn(&str) -> (&str, i128),
    ) -> Result<Option<T>> {
        let number = |value: OsString| {
            let text = value.to_string_lossy();
            let (digits, unit) = split_unit(&text);
            let number =
                parse_c_number(digits).and_then(|it| it.checked_mul(unit)?.try_into().ok());
            number.with_context(|| format!("{key} cannot be '{text}'"))
        };
        self.take(key, Form::JsonLiteral)?.map(number).transpose()
    }

    /// Takes all keys that start with `name` and a dot.
    pub(super) fn take_nested(&mut self, name: &str) -> Settings {
        let start = format!("{name}.");
        let mut list = Vec::from_iter(self.list.extract_if(.., |it| it.key.starts_with(&start)));
        (list.iter_mut()).for_each(|setting| setting.key.replace_range(..start.len(), ""));
        let prefix = format!("{}{start}", self.prefix);
        Settings { list, prefix }
    }

    /// Gives the key `old` its name `new`. QEMU refuses both at once.
    pub(super) fn rename(&mut self, old: &str, new: &str) -> Result<()> {
        ensure!(
            self.get(old).is_none() || self.get(new).is_none(),
            "give {old} or {new}, not both"
        );
        let renamed = self.list.iter_mut().filter(|setting| setting.key == old);
        renamed.for_each(|setting| setting.key = new.into());
        Ok(())
    }

    /// Refuses any key that has not been taken.
    pub(super) fn finish(self) -> Result<()> {
        let Some(Setting { key, form, .. }) = self.list.first() else {
            return Ok(());
        };
        let advice = match key.split('.').next().unwrap_or_default() {
            "backing" => "make an overlay on that file, with `qemu-img create -f qcow2 -b`",
            "offset" | "size" => "a part of a file cannot be a disk; copy it out with `dd`",
            "serial" | "model" | "bootindex" => "give it to -device ide-hd",
            "cyls" | "heads" | "secs" => "a disk has 16 heads and 63 sectors; leave it out",
            _ if *form == Form::Bare => "check its spelling, or write ,, for a comma in a path",
            _ => "check its spelling, or leave it out",
        };
        bail!(
            "the key '{}{key}' is not supported here; {advice}",
            self.prefix
        )
    }
}

/// As in C, `0x` starts a hexadecimal number and `0` an octal one.
fn parse_c_number(text: &str) -> Option<i128> {
    let (digits, radix) = match text.as_bytes() {
        [b'0', b'x' | b'X', ..] => (&text[2..], 16),
        [b'0', ..] => (text, 8),
        _ => (text, 10),
    };
    i128::from_str_radix(digits, radix).ok()
}
