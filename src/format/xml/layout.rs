//! `Layout` writes new elements in a file's manner.

use super::scan::{SPACE, is_character};
use crate::error::{Error, Result};

/// A new element: text, or a container of other elements.
pub struct Node {
    pub name: String,
    pub attributes: Vec<(String, String)>,
    pub text: String,
    pub children: Option<Vec<Node>>,
}

pub struct Layout<'a> {
    pub newline: &'a str,
    pub indent_step: &'a str,
    pub is_narrow: bool,
}

pub fn check_text(text: &str) -> Result<&str> {
    let cause = "XML cannot hold control characters; encode the text, for example as base64";
    if text.chars().all(is_character) { Ok(text) } else { Err(Error::invalid(cause)) }
}

impl Layout<'_> {
    pub const NEW_FILE: Layout<'static> = Layout { newline: "\n", indent_step: "  ", is_narrow: false };

    /// `text` as content, or as an attribute's value inside `quote`.
    pub fn escape(&self, text: &str, quote: Option<char>) -> String {
        // Readers turn white space in attributes into blanks, and we take a blank line for an empty map.
        let keeps_space = quote.is_none() && !text.trim_matches(SPACE).is_empty();
        let mut escaped = String::with_capacity(text.len());
        for character in text.chars() {
            match character {
                '&' => escaped += "&amp;",
                '<' => escaped += "&lt;",
                '>' => escaped += "&gt;",
                '"' if quote == Some('"') => escaped += "&quot;",
                '\'' if quote == Some('\'') => escaped += "&apos;",
                '\n' if keeps_space => escaped += self.newline,
                '\t' if keeps_space => escaped.push(character),
                _ if character.is_control() || self.is_narrow && !character.is_ascii() => {
                    escaped += &format!("&#{};", u32::from(character));
                }
                _ => escaped.push(character),
            }
        }
        escaped
    }

    pub fn attribute(&self, name: &str, text: &str) -> String {
        format!(" {name}=\"{}\"", self.escape(text, Some('"')))
    }

    /// `margin` is the line break and indentation before the element, or empty on a shared line.
    pub fn write(&self, node: &Node, margin: &str, out: &mut String) {
        out.extend(["<", &node.name]);
        out.extend(node.attributes.iter().map(|(name, text)| self.attribute(name, text)));
        match &node.children {
            None if node.text.is_empty() => return out.push_str("/>"),
            None => out.extend([">", &self.escape(&node.text, None)]),
            Some(children) => {
                out.push('>');
                self.write_children(children, margin, out);
            }
        }
        out.extend(["</", &node.name, ">"]);
    }

    pub fn write_children(&self, children: &[Node], margin: &str, out: &mut String) {
        let inner = if margin.is_empty() { String::new() } else { format!("{margin}{}", self.indent_step) };
        for child in children {
            out.push_str(&inner);
            self.write(child, &inner, out);
        }
        out.push_str(if children.is_empty() && margin.is_empty() { self.newline } else { margin });
    }
}
