//! The few SVG shapes that the pictures need, and a colour for each allocator.

use crate::allocators::position;

pub const WIDTH: f64 = 860.0;
pub const GRID: &str = "#e2e2e2";
pub const INK: &str = "#222222";

/// In the order of the list of allocators. Prebuilt subjects are drawn in [`INK`].
const COLOURS: [&str; 16] = [
    "#8c8c8c", "#56b4e9", "#8a7ff0", "#009e73", "#cc79a7", "#0057a8", "#d53e00", "#e69f00", "#7a3b00",
    "#6a3d9a", "#556b2f", "#000000", "#b5bd00", "#ff9896", "#00c2c7", "#f0027f",
];

pub type Point = (f64, f64);

pub fn colour(allocator: &str) -> &'static str {
    position(allocator).map_or(INK, |index| COLOURS[index % COLOURS.len()])
}

pub struct Svg(String);

impl Svg {
    /// A white page with a title and, under it, a key to `allocators` of up to two lines.
    pub fn new(height: f64, title: &str, allocators: &[&str]) -> Self {
        let mut svg = Self(format!(
            "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 {WIDTH} {height}' \
             width='{WIDTH}' height='{height}' font-family='sans-serif' font-size='12' fill='{INK}'>\n\
             <rect width='100%' height='100%' fill='white'/>\n\
             <text x='20' y='26' font-size='15' font-weight='bold'>{title}</text>\n"
        ));
        let (mut x, mut y) = (26.0, 48.0);
        for allocator in allocators {
            let width = 34.0 + 7.0 * allocator.len() as f64;
            if x + width > WIDTH {
                (x, y) = (26.0, y + 18.0);
            }
            svg.dot((x, y), 5.0, colour(allocator));
            svg.text((x + 10.0, y), "start", allocator);
            x += width;
        }
        svg
    }

    /// Text centred vertically on the point. It must hold no markup.
    pub fn text(&mut self, (x, y): Point, anchor: &str, text: &str) {
        let y = y + 4.0;
        self.0 += &format!("<text x='{x:.1}' y='{y:.1}' text-anchor='{anchor}'>{text}</text>\n");
    }

    pub fn dot(&mut self, (x, y): Point, radius: f64, colour: &str) {
        self.0 += &format!("<circle cx='{x:.1}' cy='{y:.1}' r='{radius}' fill='{colour}'/>\n");
    }

    pub fn line(&mut self, points: impl IntoIterator<Item = Point>, width: f64, colour: &str) {
        let points: Vec<_> = points.into_iter().map(|(x, y)| format!("{x:.1},{y:.1}")).collect();
        self.0 += &format!(
            "<polyline points='{}' fill='none' stroke='{colour}' stroke-width='{width}' \
             stroke-linejoin='round'/>\n",
            points.join(" ")
        );
    }

    pub fn finish(self) -> String {
        self.0 + "</svg>\n"
    }
}
