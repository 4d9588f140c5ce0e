#!/bin/sh
# Remakes the built-in profiles from the measured data: make_profiles.sh [DATA [OUTPUT_FOLDER]]
# DATA may also come from the environment, as it does from `make profiles DATA=FOLDER`.
# The About:Energy files (ae_*) are share-alike and must stay out of these.
set -eu
data=${1:-${DATA:-../shared/data}}
out=${2:-bmsd/settings/profiles}

for file in "$data"/ocv/a123m1b.csv "$data"/ocv/panasonic18650pf.csv "$data"/ocv/lgm50.csv "$data"/ocv/enertech_lco.csv \
    "$data"/logs/a123m1b_*.csv "$data"/logs/panasonic18650pf_*.csv; do
    [ -f "$file" ] && continue
    cat >&2 <<END
Error: $file is missing.
The measured data is public, but not part of this repository.
docs/development/evidence.md#measured-data lists the files, their sources and their columns.
Name their folder with \`make profiles DATA=FOLDER\`.
END
    exit 2
done

fit() {
    chemistry=$1
    shift
    "${BMSD:-.venv/bin/bmsd}" fit --chemistry "$chemistry" --name "$chemistry" --output "$out/$chemistry.toml" "$@"
}

fit lfp "$data/ocv/a123m1b.csv" "$data"/logs/a123m1b_*.csv --capacity-ah 2.5 --curve-sigma-pct 1.8 \
    --source "A123 26650 m1b. A. Kawakita de Souza (2021), doi:10.17632/p8kf893yv3.1, CC BY 4.0"
fit nca "$data/ocv/panasonic18650pf.csv" "$data"/logs/panasonic18650pf_*.csv --capacity-ah 2.997 --curve-sigma-pct 1.2 \
    --source "Panasonic NCR18650PF. P. Kollmeyer (2018), doi:10.17632/wykht8y7tg.1, CC BY 4.0"
# These two are curves alone. "NMC" spans cathodes from 111 to 811, whose curves differ widely.
fit nmc "$data/ocv/lgm50.csv" --table-c-rate 0.1 --curve-sigma-pct 7 \
    --source "LG M50. F. Brosa Planella, M. Sheikh and W. D. Widanage (2021), doi:10.1016/j.electacta.2021.138524, BSD 3-Clause, copyright 2020 Ferran Brosa Planella"
fit lco "$data/ocv/enertech_lco.csv" --table-c-rate 0.1 --curve-sigma-pct 2.5 \
    --source "Enertech pouch cell. W. Ai et al. (2020), doi:10.1149/2.0122001JES; B. Rieger et al. (2016); from PyBaMM, BSD 3-Clause, copyright 2018-2024 the PyBaMM team"
