// The cards about the modes that are tracked from the samples, with no model.

import { rowAt } from "../blocks.js";
import { Chart } from "../charts/chart.js";
import { frequencyTracks, stabilisationDiagram } from "../charts/modes.js";
import { caption, card, element, fill, select, table } from "../dom.js";
import { duration, inUnit, moment, number, uncertain } from "../format.js";
import { isSpatial } from "../geometry.js";
import { ModeShape } from "./mode-shape.js";

const MICROMETRE = { size: 1e-6 };

/** Modes come and go, so a row of them stays whole: `{time, tracked: [{modes, harmonics}]}`. */
export const modeBlock = ({ time, modes, harmonics, seconds, at_noise: atNoise, watch }) => ({
  time,
  tracked: time.map((_, i) => ({ modes: modes[i], harmonics: harmonics[i], seconds: seconds[i], at_noise: atNoise[i], watch: watch?.[i] })),
});

/** The modes at the end of a view: the latest, where those are of that time. */
export function modesOf(view, latest) {
  const row = rowAt(view.modes, -1);
  return view.live || row?.time === latest?.time ? latest : row && { time: row.time, ...row.tracked };
}

/** A choice among modes by id, which survives another mode's coming or going. */
function offer(choice, modes, first = []) {
  const options = [...first, ...modes.map((mode, i) => [`${mode.id}`, `Mode ${i + 1}, ${number(mode.frequency)} Hz`])];
  const chosen = choice.dataset.chosen;
  fill(choice, options.map(([value, text]) => element("option", { value }, text)));
  choice.value = options.some(([value]) => value === chosen) ? chosen : options[0]?.[0];
  choice.hidden = !modes.length;
  return modes.find((mode) => `${mode.id}` === choice.value);
}

export function modeCards(building, units, chartOptions, redraw) {
  const drawing = new ModeShape(building, chartOptions.signal);
  const [tracks, diagram] = ["Frequency tracks", "Stabilisation diagram"].map((label) => new Chart(label, { ...chartOptions, tall: true }));
  const [drawn, tracked] = ["Mode drawn", "Mode tracked"].map((label) =>
    select(label, [], ({ target }) => {
      target.dataset.chosen = target.value;
      redraw();
    }),
  );
  const [list, listNote, shapeNote, diagramNote] = [element("div"), caption(), caption(), caption()];

  function update({ view, modes: latest, stabilisation }) {
    const row = modesOf(view, latest);
    const modes = row?.modes ?? [];
    const [mode, only] = [offer(drawn, modes), offer(tracked, modes, [["all", "All modes"]])];
    drawing.show(mode);
    tracks.show([view.modes, only?.id], (colours) => frequencyTracks(colours, { block: view.modes, id: only?.id }));
    diagram.show([stabilisation?.time], (colours) => stabilisationDiagram(colours, { stabilisation, row: latest }));
    fill(list, modes.length ? modeTable(modes, units) : caption(row?.at_noise ? "The motion is at the sensors' noise, so no mode shows." : "No mode has been found yet."));
    fill(listNote, row && `From ${duration(row.seconds)} of samples up to ${moment(row.time)}, with no model. `, harmonics(row));
    fill(shapeNote, mode && `Slowed down, at any size. Dots are the sensors' readings. ${mode.building_shape ? "The floors follow the model's matching mode." : "No mode of the model is matched to it, so the floors are not drawn."}`);
    fill(diagramNote, stabilisation && "A mode is a column of poles that stays put as the model order rises.");
  }

  const size = isSpatial(building) ? "third.plan" : "half";
  return {
    cards: [
      card(size, "Mode shape", [drawn], drawing.node, shapeNote),
      card(size, "Tracked modes", [], list, listNote),
      card("half", "Frequency tracks", [tracked], tracks.node),
      card("half", "Stabilisation diagram", [], diagram.node, diagramNote),
    ],
    update,
  };
}

function modeTable(modes, units) {
  const bare = (value, std, { size }) => uncertain(value, std, { label: "", size });
  const rows = modes.map((mode, i) => [
    i + 1,
    bare(mode.frequency, mode.frequency_std, units.frequency),
    bare(mode.damping_ratio, mode.damping_ratio_std, units.damping_ratio),
    inUnit(mode.amplitude, MICROMETRE, 2),
  ]);
  return table(["Mode", "Frequency (Hz)", "Damping (%)", "Rms (µm)"], rows);
}

function harmonics(row) {
  return row?.harmonics.length ? `Harmonics, which are machines and not modes: ${row.harmonics.map((hertz) => number(hertz, 4)).join(", ")} Hz.` : "";
}
