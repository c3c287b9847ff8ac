#!/usr/bin/perl
# Reads a client's lines the way Log::Unrotate does: by position and last line, through LOG, LOG.1, ...
# Usage: unrotate.pl LOG CLIENT COUNT    prints up to COUNT lines and commits them
use strict;
use warnings;
use Fcntl qw(:flock);

my ($log, $client, $count) = @ARGV;
my $position_file = "$log.pos/$client";
mkdir "$log.pos";
open my $lock, '>>', "$position_file.lock" or die "$position_file.lock: $!\n";
flock $lock, LOCK_EX | LOCK_NB or die "$client is locked\n";

sub slurp {
    open my $file, '<:raw', shift or return;
    local $/;
    return scalar <$file>;
}

sub name_of { $_[0] ? "$log.$_[0]" : $log }

sub last_line {
    my ($number, $position) = @_;
    my $before = $position ? substr slurp(name_of($number)), 0, $position : slurp(name_of($number + 1)) // '';
    $before =~ s/\n\z//;
    $before =~ s/.*\n//s;
    return length $before > 255 ? substr $before, -255 : $before;
}

my ($number, $position, @kept) = (0, 0);
if (defined(my $stored = slurp($position_file))) {
    my ($newest) = split /^###\n/m, $stored;
    my %field = $newest =~ /^(logfile|position|inode|lastline|committime): (.*)$/mg;
    keys %field == 5 or die "$position_file lacks a field\n";
    $position = $field{position};
    until (-e name_of($number) && (-s _ || 0) >= $position && last_line($number, $position) eq $field{lastline}) {
        -e name_of(++$number) or die "cannot find the position\n";
    }
    @kept = $newest =~ s/^(?!(?:logfile|position|inode|lastline|committime): ).*\n//mgr;
}

while ($count > 0) {
    if (substr(slurp(name_of($number)), $position) =~ /\A(.*\n)/) {
        print $1;
        $position += length $1;
        $count--;
    }
    elsif ($number > 0) { ($number, $position) = ($number - 1, 0) }
    else                { last }
}

my $record = sprintf "logfile: %s\nposition: %d\ninode: %d\nlastline: %s\ncommittime: %d\n",
    $log, $position, (stat name_of($number))[1], last_line($number, $position), time;
open my $out, '>:raw', "$position_file.tmp" or die "$position_file.tmp: $!\n";
print {$out} join "###\n", $record, @kept;
close $out or die "$position_file.tmp: $!\n";
rename "$position_file.tmp", $position_file or die "$position_file: $!\n";
