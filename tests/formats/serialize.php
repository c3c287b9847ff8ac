<?php
// `write` prints random serialized values with their descriptions; `read` describes each line of hex.
enum Suit { case Hearts; case Spades; }
class Base { private $id; protected $total; function fill($id, $total) { $this->id = $id; $this->total = $total; } }
class Cart extends Base { public $items; private $id = 'own'; }

function describe($value) {
    if ($value instanceof Suit) return 'Suit{' . bin2hex('__CASE__') . '=s' . bin2hex($value->name) . ',}';
    if (is_null($value)) return 'n';
    if (is_bool($value)) return 'b' . (int) $value;
    if (is_int($value)) return "i$value";
    if (is_float($value)) return is_nan($value) ? 'nan' : 'd' . bin2hex(pack('E', $value));
    if (is_string($value)) return 's' . bin2hex($value);
    $entries = (array) $value;
    $text = is_object($value) ? ($entries['__PHP_Incomplete_Class_Name'] ?? get_class($value)) . '{' : '{';
    unset($entries['__PHP_Incomplete_Class_Name']);
    foreach ($entries as $key => $child) {
        if (is_object($value) && preg_match('/^\0([^\0]+)\0(.*)$/sD', $key, $part)) {
            $key = $part[1] === '*' ? "$part[2]:protected" : "$part[2]:$part[1]:private";
        }
        $text .= bin2hex($key) . '=' . describe($child) . ',';
    }
    return "$text}";
}

function pick($choices) { return $choices[mt_rand(0, count($choices) - 1)]; }

function generate($depth, &$objects) {
    switch (mt_rand($depth == 3 ? 7 : 0, $depth ? 9 : 5)) {
        case 0: return pick([null, true, false, PHP_INT_MIN, PHP_INT_MAX, mt_rand(-9, 999)]);
        case 1: return pick([INF, -INF, NAN, -0.0, 3.0, 1e25, 1.5e-9, mt_rand() / 7]);
        case 2: return pick(['', '007', 'café', "\xff\0\n", '";s:1:"', '}']);
        case 3: return pick([Suit::Hearts, Suit::Spades]);
        case 4: case 5: return $objects ? pick($objects) : 'none';
        case 6:
            $cart = new Cart;
            $cart->items = generate($depth - 1, $objects);
            $cart->fill(generate($depth - 1, $objects), generate($depth - 1, $objects));
            return $objects[] = $cart;
        default:
            [$array, $isList] = [[], mt_rand(0, 1)];
            for ($n = 0, $count = mt_rand(1, 5); $n < $count; $n++) {
                $key = $isList ? $n : pick([$n * 3, "key$n", "é$n", "-0$n"]);
                if ($array && !mt_rand(0, 4)) $array[$key] = &$array[pick(array_keys($array))];
                else $array[$key] = generate($depth - 1, $objects);
            }
            return $array;
    }
}

if ($argv[1] === 'write') {
    mt_srand(5);
    for ($n = 0; $n < 300; $n++) {
        $objects = [];
        $value = generate(3, $objects);
        echo bin2hex(serialize($value)), ' ', describe($value), "\n";
    }
} else {
    while ($line = fgets(STDIN)) echo describe(unserialize(hex2bin(trim($line)), ['allowed_classes' => ['Suit']])), "\n";
}
