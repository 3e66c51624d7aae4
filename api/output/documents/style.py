"""The page's style sheet."""

STYLE = """
:root { --ink: #1c242c; --soft: #57626d; --rule: #d9dee3; --wash: #f3f6f9; --blue: #0072b2; }
* { box-sizing: border-box; }
html { color-scheme: light; -webkit-text-size-adjust: 100%; print-color-adjust: exact; }
body { max-width: 62rem; margin: 0 auto; padding: 2rem 1.5rem; color: var(--ink); background: #fff;
  font: 15px/1.45 system-ui, "Segoe UI", Helvetica, Arial, sans-serif; overflow-wrap: anywhere; }
h1 { font-size: 1.9em; line-height: 1.2; margin: 0; }
h2 { font-size: 1.25em; margin: 2em 0 .7em; padding-bottom: .25em; border-bottom: 2px solid var(--ink); }
h3, figcaption { font-size: 1em; font-weight: 600; margin: 1.5em 0 .3em; }
h2 + h3, figcaption, .pair h3 { margin-top: 0; }
h2, h3 { break-after: avoid; }
header > p { margin: .3em 0 .7em; color: var(--soft); }
.aside { color: var(--soft); font-size: .87em; margin: .4em 0; }
.tiles { display: flex; flex-wrap: wrap; gap: .7em; margin: 1.3em 0; }
.tiles div { flex: 1 1 auto; min-width: 9em; padding: .7em 1em; border-radius: 6px; background: var(--wash); }
.tiles dt { color: var(--soft); font-size: .87em; }
.tiles dd { margin: 0; font-size: 1.5em; font-weight: 600; }
.note, .warning { margin: .4em 0; padding: .4em .8em; border-left: 3px solid var(--blue); font-size: .93em; }
.warning { border-color: #d55e00; background: #fdf3ec; }
.pair { display: grid; grid-template-columns: 1fr 1fr; gap: 1.6em 2.5em; align-items: start; }
.aside + .pair, .numbers + .pair, .pair + .pair { margin-top: 1.5em; }
.pair > *, .stack > * { min-width: 0; }
.stack > * + * { margin-top: 1.5em; }
figure { margin: 0; break-inside: avoid; }
svg { display: block; width: 100%; height: auto; }
.chart { stroke-linejoin: round; }
.chart text { font-family: inherit !important; }
.legend { display: flex; flex-wrap: wrap; gap: .1em 1em; margin: .2em 0; padding: 0; font-size: .87em; }
.legend li { display: flex; align-items: baseline; gap: .4em; }
.legend i { flex: none; width: .8em; height: .8em; border-radius: 2px; }
.graph { margin: .6em auto; font-size: 12.5px; text-anchor: middle; }
.state rect { fill: #e6f1f8; stroke: var(--blue); stroke-width: 1.2; }
.state.final rect { fill: var(--wash); stroke: #8994a0; }
.state.current rect { fill: var(--blue); }
.state text { fill: var(--ink); }
.state.current text { fill: #fff; }
.move polyline { fill: none; stroke: var(--soft); stroke-width: 1.3; }
.move.dated polyline { stroke-dasharray: 5 3; }
.move polygon { fill: var(--soft); }
table { width: 100%; border-collapse: collapse; font-size: .93em; }
th, td { padding: .3em .5em; text-align: left; vertical-align: top; border-bottom: 1px solid var(--rule); }
th { color: var(--soft); font-weight: 600; vertical-align: bottom; border-color: var(--soft); }
th:first-child, td:first-child { padding-left: 0; }
th:last-child, td:last-child { padding-right: 0; }
tr { break-inside: avoid; }
.n { text-align: right; font-variant-numeric: tabular-nums; }
td.n { white-space: nowrap; }
.result .n + .n, .result .l + .n { padding-left: 1.2em; }
.numbers { overflow-x: auto; }
.numbers .l, .numbers th { overflow-wrap: break-word; }
.total td { font-weight: 600; border-top: 1.5px solid var(--ink); border-bottom: 0; }
.prose td.t { min-width: 11em; }
.prose td.l { font-weight: 500; }
.word { display: inline-block; max-width: 13em; overflow-wrap: break-word; vertical-align: top; }
code { font: .92em ui-monospace, Menlo, Consolas, monospace; }
code.short { white-space: nowrap; }
code.long { display: inline-block; min-width: 12em; }
.numbers td.n:first-child, .numbers th.n:first-child { text-align: left; }
.pair .word { display: inline; overflow-wrap: anywhere; }
section:last-of-type code { white-space: nowrap; }
.fingerprint code { white-space: normal !important; }
details { margin: .6em 0; }
summary { cursor: pointer; }
pre { margin: .4em 0; padding: .7em; font-size: .85em; white-space: pre-wrap; background: var(--wash); }
.numbers th:first-child, .numbers td:first-child { position: sticky; left: 0; background: #fff; }
.result table { width: auto; min-width: min(100%, 34rem); }
.result .word { max-width: 28em; }
.pair .result table { width: 100%; }
.result th.n .word { max-width: 9em; }
.waterfall { margin: 0; padding: 0; font-size: .93em; break-inside: avoid; }
.waterfall li { display: grid; grid-template-columns: 17em 9em 1fr; gap: 0 1.2em; align-items: center;
  padding: .25em 0; border-bottom: 1px solid var(--wash); }
.waterfall .total { font-weight: 600; }
.waterfall .track { position: relative; height: 1.15em; }
.waterfall i { position: absolute; height: 100%; min-width: 1px; background: var(--soft); }
.waterfall .rise { background: var(--blue); }
.waterfall .fall { background: #e69f00; }
@media screen and (max-width: 44rem) {
  .waterfall li { grid-template-columns: 1fr auto; }
  .waterfall .track { grid-column: 1 / -1; height: .7em; }
  .result .l .word, .result th.l .word { width: max-content; max-width: 10em; }
  .result .l:first-child:nth-last-child(2) .word { width: auto; max-width: none; }
  .pair .result .l .word { width: auto; }
  body { padding: 1.2rem 1rem; }
  .pair { grid-template-columns: 1fr; }
  .numbers .word { max-width: 8em; }
  .prose thead, .prose td:empty { display: none; }
  .prose table, .prose tbody, .prose tr, .prose td { display: block; }
  .prose tr { padding: .4em 0; border-bottom: 1px solid var(--rule); }
  .prose td { padding: 0; border: 0; text-align: left; }
  code.long, section:last-of-type code { display: inline; white-space: normal; }
  .prose td:first-child { font-weight: 600; }
  .prose td:first-child .word { max-width: 100%; }
  .prose td + td::before { content: attr(data-name) ": "; color: var(--soft); }
}
@page { margin: 16mm 14mm; }
@media print {
  body { max-width: none; padding: 0; font-size: 9pt; }
  .numbers { overflow: visible; }
  .numbers .word { max-width: 8em; }
}
"""
