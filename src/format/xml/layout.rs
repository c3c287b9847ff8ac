//! `Layout` writes new elements in a file's manner, and `Editor` splices them into its text. Both
//! know XML's syntax only; `plain` and `typed` decide what the elements mean.

use std::ops::Range;

use super::tree::{Element, SPACE, is_character};
use crate::error::{Error, Result};
use crate::format::splices::Splices;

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

    fn write_children(&self, children: &[Node], margin: &str, out: &mut String) {
        let inner = if margin.is_empty() { String::new() } else { format!("{margin}{}", self.indent_step) };
        for child in children {
            out.push_str(&inner);
            self.write(child, &inner, out);
        }
        out.push_str(if children.is_empty() && margin.is_empty() { self.newline } else { margin });
    }
}

/// What becomes of an element's children: the old ones that go, and new ones by the old one they follow.
#[derive(Default)]
pub struct Rearrangement {
    pub removed: Vec<usize>,
    pub added: Vec<(Option<usize>, Node)>,
}

pub struct Editor<'a> {
    pub source: &'a str,
    pub layout: Layout<'a>,
    pub splices: Splices,
}

/// The indentation of the element at `start`, if it begins a line.
pub fn indentation(source: &str, start: usize) -> Option<&str> {
    let before = source[..start].trim_end_matches([' ', '\t']);
    (before.is_empty() || before.ends_with('\n')).then(|| &source[before.len()..start])
}

impl Editor<'_> {
    fn margin(&self, element: &Element) -> String {
        let indent = indentation(self.source, element.span.start);
        indent.map(|indent| format!("{}{indent}", self.layout.newline)).unwrap_or_default()
    }

    pub fn with_space_before(&self, span: Range<usize>) -> Range<usize> {
        self.source[..span.start].trim_end_matches(SPACE).len()..span.end
    }

    /// The end of `element`, or of a comment beside it.
    fn end_with_comment(&self, element: &Element) -> usize {
        let rest = self.source[element.span.end..].trim_start_matches([' ', '\t']);
        let after = rest.strip_prefix("<!--").and_then(|comment| comment.split_once("-->"));
        after.map_or(element.span.end, |(_, after)| self.source.len() - after.len())
    }

    pub fn replace(&mut self, element: &Element, node: &Node) {
        let mut text = String::new();
        self.layout.write(node, &self.margin(element), &mut text);
        self.splices.replace(element.span.clone(), text);
    }

    pub fn rename(&mut self, element: &Element, name: &str) {
        self.splices.replace(element.name_span(), name);
        if let Some(content) = &element.content {
            self.splices.replace(content.end + 2..content.end + 2 + element.name.len(), name);
        }
    }

    /// Opens `<a/>` around `content`. `name` is what the element is called after the edit.
    fn fill(&mut self, element: &Element, name: &str, content: &str) {
        self.splices.replace(element.attributes_end()..element.span.end, format!(">{content}</{name}>"));
    }

    /// Makes `text` the content of an element, keeping its comments.
    pub fn set_text(&mut self, element: &Element, name: &str, text: &str) {
        let Some(content) = &element.content else {
            return if text.is_empty() {
            } else {
                self.fill(element, name, &self.layout.escape(text, None))
            };
        };
        let is_blank = |run: &&Range<usize>| self.source[(*run).clone()].trim_matches(SPACE).is_empty();
        let place = element.runs.iter().find(|run| !is_blank(run)).or(element.runs.first());
        let fits_cdata = !text.contains("]]>") && !text.contains('\r') && (text.is_ascii() || !self.layout.is_narrow);
        let spelled = match place {
            Some(run) if fits_cdata && self.source[run.clone()].starts_with("<![CDATA[") => {
                format!("<![CDATA[{text}]]>")
            }
            _ => self.layout.escape(text, None),
        };
        match place {
            _ if !element.children.is_empty() => self.splices.replace(content.clone(), spelled),
            Some(run) => self.splices.replace(run.clone(), spelled),
            None => self.splices.insert(content.end, spelled),
        }
        element.runs.iter().filter(|run| Some(*run) != place).for_each(|run| self.splices.remove(run.clone()));
    }

    /// Changes which children `element` has. It is a container afterwards, even without any.
    pub fn rearrange(&mut self, element: &Element, name: &str, Rearrangement { removed, added }: Rearrangement) {
        let Some(first) = element.children.first() else {
            let nodes: Vec<Node> = added.into_iter().map(|(_, node)| node).collect();
            if element.is_container && nodes.is_empty() {
                return;
            }
            let mut inside = String::new();
            self.layout.write_children(&nodes, &self.margin(element), &mut inside);
            let Some(content) = &element.content else { return self.fill(element, name, &inside) };
            let is_dropped = |run: &&Range<usize>| !element.is_container || run.end == content.end;
            element.runs.iter().filter(is_dropped).for_each(|run| self.splices.remove(run.clone()));
            return self.splices.insert(content.end, inside);
        };
        let Some(content) = &element.content else { return };
        if added.is_empty() && removed.len() == element.children.len() {
            let tail = &self.source[self.with_space_before(content.end..content.end).start..content.end];
            self.splices.insert(content.end, if tail.contains('\n') { "" } else { self.layout.newline });
        }
        for (after, node) in added {
            let neighbour = after.map(|index| &element.children[index]);
            let margin = self.margin(neighbour.unwrap_or(first));
            let mut text = margin.clone();
            self.layout.write(&node, &margin, &mut text);
            self.splices.insert(neighbour.map_or(content.start, |neighbour| self.end_with_comment(neighbour)), text);
        }
        for child in removed.into_iter().map(|index| &element.children[index]) {
            let has_comment = self.end_with_comment(child) > child.span.end;
            self.splices.remove(if has_comment {
                child.span.clone()
            } else {
                self.with_space_before(child.span.clone())
            });
        }
    }
}
